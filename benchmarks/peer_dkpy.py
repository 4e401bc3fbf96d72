"""D-K iteration by dkpy on the distillation column, in an environment of its own.

It prints the seconds that the synthesis took and the controller, as JSON. The settings are those of
dkpy's own example: three iterations with fits of order 4, on 61 frequencies.
"""

import json
import time

import dkpy
import numpy as np

if __name__ == "__main__":
    example = dkpy.example_skogestad2006_p325()
    iteration = dkpy.DkIterFixedOrder(
        controller_synthesis=dkpy.HinfSynSlicot(),
        structured_singular_value=dkpy.SsvLmiBisection(n_jobs=1),
        d_scale_fit=dkpy.DScaleFitSlicot(),
        n_iterations=3,
        fit_order=4,
    )
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    began = time.perf_counter()
    K, _, mu, *_ = iteration.synthesize(example["P"], 2, 2, np.logspace(-3, 3, 61), blocks)
    seconds, matrices = time.perf_counter() - began, [M.tolist() for M in (K.A, K.B, K.C, K.D)]
    print(json.dumps({"seconds": seconds, "mu": float(mu), "controller": matrices}))
