"""Reading: finding the kinks of a function in its jaxpr, as atoms. Begin at `reader.py`."""
