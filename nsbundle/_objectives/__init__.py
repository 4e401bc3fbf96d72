"""What can be minimised, and its translation to the flat vectors of the solver."""
