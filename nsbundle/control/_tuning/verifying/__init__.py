"""From the design that the solver found to what is true of it, and what to tune for next."""
