"""Weights as textbooks write them: with integrators, improper, or in continuous time."""
