"""The tangent program for a sum of atoms."""
