"""Step 2: whether the run ends, and what it has then shown."""
