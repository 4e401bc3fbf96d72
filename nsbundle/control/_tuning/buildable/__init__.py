"""From the best design found to one that can be built, and what is still hard about it."""
