"""Solves as layers: the gradients of a batch, on the defaults of each library.

python -m benchmarks.layers [batches] [derivatives]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from .common import header, in_own_process, row, timed
from .derivative_cases import CASES, score
from .layer_problems import LAYERS

BATCH = 256

RIGHT = {np.float32: 1e-3, np.float64: 1e-6}
"""The error, as a share of 1 + the gradient's size, above which it counts as wrong."""


def errors_of(gradients, expected):
    axes = tuple(range(1, expected.ndim))
    return np.max(abs(gradients - expected), axes) / (1 + np.max(abs(expected), axes))


def gradients(name, library):
    """Those of a batch in float32, with the seconds of compiling and of a warm call."""
    layer = LAYERS[name]
    thetas, solve = layer.draws(BATCH), layer.libraries[library]()
    slope = jax.jit(jax.grad(lambda thetas: jax.vmap(score)(solve(thetas)).sum()))
    result, compiling, warm = timed(lambda: slope(thetas), budget=3)
    return np.asarray(result), compiling, warm


def batches():
    columns = "Cold, s", "Warm, s", "NaN", "Off by over 1e-3", "Median error"
    header(f"Gradients of {BATCH} solves", "Layer", "Library", *columns)
    for name, layer in LAYERS.items():
        with jax.enable_x64(True):
            exact = jax.vmap(jax.grad(lambda theta, layer=layer: score(layer.exact(theta))))
            expected = np.asarray(jax.jit(exact)(layer.draws(BATCH).astype(float)))
        for library in layer.libraries:
            found, compiling, warm = in_own_process(gradients, name, library)
            errors = errors_of(found, expected)
            counts = np.isnan(errors).sum(), (errors > RIGHT[np.float32]).sum()
            seconds = f"{compiling + warm:.1f}", f"{warm:.2g}"
            row(name, library, *seconds, *counts, f"{np.nanmedian(errors):.0e}")


def errors(name, dtype, count):
    case = CASES[name]
    thetas = np.random.default_rng(7).normal(size=(count, *case.shape)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = np.asarray(jax.jit(jax.vmap(jax.grad(case.solved, has_aux=True)))(thetas)[0])
    with jax.enable_x64(True):
        return errors_of(found, np.asarray(jax.jit(jax.vmap(case.gradient))(jnp.float64(thetas))))


def derivatives(count=64):
    header("Against closed forms", "Problem", "Precision", "Draws", "NaN", "Wrong", "Worst error")
    totals = np.zeros(3, int)
    for name in CASES:
        for dtype, right in RIGHT.items():
            found = in_own_process(errors, name, dtype, count)
            totals += (counts := (count, np.isnan(found).sum(), (found > right).sum()))
            row(name, dtype.__name__, *counts, f"{np.nanmax(found):.0e}")
    row("All", "", *totals, "")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("batches", "derivatives"):
        {"batches": batches, "derivatives": derivatives}[part]()
