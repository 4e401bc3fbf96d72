"""Derivatives of solutions if all the code was read, from the conditions of optimality."""
