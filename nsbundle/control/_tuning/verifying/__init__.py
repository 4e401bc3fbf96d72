"""Checking a design against what the solver did not see, and revising the problem if it fails."""
