"""Derivatives where it was not: the active pieces are found by sampling."""
