"""Derivatives of a solution, from the conditions that hold on its active pieces."""
