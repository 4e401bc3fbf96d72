"""Atoms: the convex kinks that are modelled exactly, each the support function of a simple set."""
