"""The tangent program (26.7), solved through its dual."""
