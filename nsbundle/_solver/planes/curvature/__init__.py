"""The second-order term Q."""
