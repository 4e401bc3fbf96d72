"""From the systems of other libraries to ours, with the same frequency response."""
