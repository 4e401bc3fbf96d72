"""The problem's own scales, from which the tolerances and the variables' units come."""
