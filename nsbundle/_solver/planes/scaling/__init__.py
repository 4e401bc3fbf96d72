"""The problem's own scales, from which the tolerances and the basis of the variables come."""
