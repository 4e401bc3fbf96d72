"""Arrays, compiling, progress, memory and batches: nothing of the method."""
