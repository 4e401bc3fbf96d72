"""From the arguments of `tune` to what the solver is given."""
