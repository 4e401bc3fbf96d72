"""The tangent program for explicit planes, by projected-gradient steps on its dual."""
