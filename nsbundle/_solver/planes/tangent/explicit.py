"""The tangent program for explicit planes, with bounds on the step by an active set."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, ratio
from ...._runtime.reductions import least, some
from ...oracle import Box
from ..curvature.matrices import Matrix
from .cuts import Cuts
from .dual import solve_dual

BLOCK_ROUNDS = 8
"""For so many rounds every bound with a multiplier of the wrong sign is released at once. That is
fast but can cycle, so later rounds release only as many as keeps the dual improving."""

MOST_ROUNDS = 60


class _Round(eqx.Module):
    weights: Float[Array, " planes"]
    step: Vector
    sides: Vector  # -1 where the lower bound is held, 1 where the upper is, else 0.
    forces: Vector  # Multipliers of the bounds, never negative.
    number: Count
    again: Flag


def solve_explicit(
    models: tuple[Cuts, ...], matrix: Matrix, tau: Scalar, box: Box | None, forces: Vector
) -> tuple[Vector, list[Array], Vector]:
    """Minimise the sum of `models` plus stepᵀ(Q + τI)step / 2 within `box`.

    `forces` are the bounds' multipliers to start from, positive on upper bounds. Returns the
    step, the multipliers of each model, and the new forces.
    """
    sizes = [len(model.errors) for model in models]
    members = np.repeat(np.eye(len(models), dtype=bool), sizes, axis=1)
    slopes = jnp.concatenate([model.slopes for model in models])
    errors = jnp.concatenate([model.errors for model in models])
    weights = jnp.concatenate([model.weights for model in models])
    usable = jnp.isfinite(errors)
    groups = usable[None] & members
    errors, slopes = jnp.where(usable, errors, 0), jnp.where(usable[:, None], slopes, 0)

    def split(weights: Array) -> list[Array]:
        return jnp.split(weights, np.cumsum(sizes)[:-1])

    if box is None:
        root = matrix.root(tau)
        point = solve_dual(root.whiten(slopes), errors, groups, weights)
        return -root.unwhiten(point.slope), split(point.weights), forces

    def iterate(last: _Round) -> _Round:
        free = last.sides == 0
        held = jnp.where(last.sides > 0, box.upper, jnp.where(free, 0, box.lower))
        # Holding variables shifts the errors, and through Q tilts the objective's planes.
        tilt = jnp.where(members[0][:, None], matrix.times(held)[None], 0)
        shifted = errors - slopes @ held
        lowest = least(jnp.where(groups, shifted[None], jnp.inf))[:, None]
        shifted = jnp.sum(jnp.where(groups, shifted[None] - lowest, 0), axis=0)
        root = matrix.root(tau, free)
        whitened = root.whiten(jnp.where(free[None], slopes + tilt, 0))
        point = solve_dual(whitened, shifted, groups, last.weights)
        step = jnp.where(free, -root.unwhiten(point.slope), held)

        pushes = -(point.weights @ slopes + matrix.times(step) + tau * step)
        pinned = box.lower == box.upper
        forces = jnp.where(pinned, 0, last.sides * pushes)
        wrong = forces < 0
        limits = jnp.where(wrong, ratio(last.forces, last.forces - forces), 1)
        at_once, share = last.number < BLOCK_ROUNDS, least(limits)
        released = wrong & (at_once | (limits <= share))
        forces = jnp.where(at_once, forces, last.forces + share * (forces - last.forces))
        beyond = jnp.sign(step - box.clip(step))
        sides = jnp.where(free & (at_once | ~some(wrong)), beyond, last.sides)
        sides = jnp.where(released, 0, sides)
        again = some(sides != last.sides) & (last.number < MOST_ROUNDS)
        return _Round(
            weights=point.weights,
            step=step,
            sides=sides,
            forces=jnp.maximum(forces, 0),
            number=last.number + 1,
            again=again,
        )

    sides = jnp.where(box.lower == box.upper, 1, jnp.sign(forces))
    sides = jnp.where(jnp.isfinite(jnp.where(sides > 0, box.upper, box.lower)), sides, 0)
    first = _Round(
        weights=weights,
        step=jnp.zeros_like(forces),
        sides=sides,
        forces=jnp.abs(forces),
        number=count(),
        again=jnp.array(True),
    )
    last = lax.while_loop(lambda last: last.again, iterate, first)
    return box.clip(last.step), split(last.weights), last.sides * last.forces
