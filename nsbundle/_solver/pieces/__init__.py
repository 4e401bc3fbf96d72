"""The second-order model of a function whose code was read."""
