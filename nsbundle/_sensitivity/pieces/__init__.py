"""Derivatives where all of the code was read: those of the conditions of optimality."""
