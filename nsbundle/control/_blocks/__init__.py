"""Controller structures and their parameters."""
