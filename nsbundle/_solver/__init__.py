"""The method on flat vectors. Equation numbers are those of Noll's paper (see docs/method.md)."""
