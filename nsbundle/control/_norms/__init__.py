"""The H-infinity and H2 norms, and the first as an objective."""
