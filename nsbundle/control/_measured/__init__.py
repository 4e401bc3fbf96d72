"""Parts that are known by their measured response alone, and loops around them."""
