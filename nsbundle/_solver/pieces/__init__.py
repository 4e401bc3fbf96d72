"""The model of pieces: a second-order model of a function whose code was read.

"Step 1" to "step 8" are those of the paper's algorithm. The *merit* is f plus the penalty on the
constraints. V, or `variation`, is how much f varies near the centre (see `geometry.py`). A *block*
is an array with the arguments, or the multipliers, of many atoms of one kind.
"""
