"""What the solver knows of f and of the constraints: the working model φ."""
