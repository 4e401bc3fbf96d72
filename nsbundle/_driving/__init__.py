"""Joining a problem to the solver: in one compiled loop, or step by step from Python."""
