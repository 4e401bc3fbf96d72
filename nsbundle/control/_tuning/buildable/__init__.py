"""Choosing a design that is easy to implement, and warning of one that is not."""
