"""Nonsmooth, nonconvex minimisation in JAX by the proximity-control bundle method."""
