"""Goals in the time domain."""
