"""Atoms: the convex kinks that a model can hold, each the support function of a simple set."""
