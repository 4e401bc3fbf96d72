"""A concrete closed loop with its true delays, in NumPy: to check what the solver has found."""
