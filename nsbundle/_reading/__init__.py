"""Finding the atoms of a function in its jaxpr."""
