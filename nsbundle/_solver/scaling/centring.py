"""A shear that centres the columns of a smooth loss, as in a lasso with an intercept.

Columns with large means make one direction very stiff and another very slack. The slopes hide that
behind those of the penalty, but a survey's changes of slope show it. Since no kink depends on the
intercept, a shear along it leaves the atoms as they are.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Scalar, norm, ratio
from .collinearity import Collinearity
from .whitening import IMBALANCE


def centring(
    bends: Float[Array, "rows n"], parents: Bool[Array, " n"], typical: Scalar
) -> Collinearity:
    """The shear along the one of the `parents` that cancels most of the `bends`.

    It is wanted only if it cancels nearly all, and if each is above the `typical` slope.
    """
    sizes = norm(bends)
    bends = ratio(bends, sizes[:, None])
    columns = norm(bends.T)
    units = ratio(bends, columns[None])
    explained = jnp.sum(units * (bends @ bends.T @ units), axis=0)
    pivot = jnp.argmax(jnp.where(parents, explained, 0))
    parent = jnp.arange(len(parents), dtype=pivot.dtype) == pivot
    amounts = jnp.where(parent, 0, ratio(units[:, pivot] @ bends, columns[pivot]))
    rest = norm((bends - jnp.outer(bends[:, pivot], amounts)).ravel())
    wanted = parents[pivot] & (jnp.min(sizes) > typical) & (IMBALANCE * rest < norm(columns))
    along = -(parent & wanted).astype(bends.dtype)
    ones, no = jnp.ones_like(along), jnp.array(False)
    return Collinearity(along, jnp.where(wanted, amounts, 0), ones, wanted, no, wanted)
