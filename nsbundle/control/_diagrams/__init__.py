"""Block diagrams, and the part of one that a goal is about."""
