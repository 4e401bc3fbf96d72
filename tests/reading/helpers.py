"""The comparison of pieces with the function that they were read from."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import nsbundle as nsb
from nsbundle._atoms.interface import across
from nsbundle._reading.reader import read_problem


def read_whole(fn, x):
    """With its kinks nested, if they cannot be flat."""
    return read_problem(fn, (), (), x)


def modelled(pieces, x):
    """The value, and the slope that the active multipliers give, as the model computes them."""
    code = pieces.arguments
    if (nest := pieces.nest) is not None:
        unknown = [jnp.full(shape, jnp.nan) for shape in nest.shapes]
        code = functools.partial(nest.along, multipliers=unknown)
    arguments, pull_back = jax.vjp(nsb.pin_kinks(code), x)
    values = pieces.values(arguments)
    value, (slope, weights) = jax.value_and_grad(nsb.pin_kinks(pieces.outer), (0, 1))(x, values)
    parts = zip(pieces.atoms, arguments, weights, strict=True)
    slope += pull_back(tuple(across(w, g) * atom.active(g) for atom, g, w in parts))[0]
    return value, slope


def assert_same_function(pieces, fn, points):
    compiled = jax.jit(lambda x: (modelled(pieces, x), jax.value_and_grad(nsb.pin_kinks(fn))(x)))
    for x in points:
        ours, theirs = (np.hstack(pair) for pair in compiled(jnp.asarray(x)))
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9, equal_nan=False)
