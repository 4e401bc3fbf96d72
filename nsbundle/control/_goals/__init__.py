"""What a design is asked to achieve."""
