"""The tangent program for a sum of atoms. Begin at `solve.py`.

A *term* is one atom, and a *block* is an array with the arguments, or the multipliers, of many
terms of one kind. The *images* of a step are the changes that it makes in the arguments.
Multipliers turn each atom into a linear function below it, their *plane*. The *gain* is the
decrease of the program's objective, and a *level* is an amount of gain that sets the scale of a
barrier or a dual step.
"""
