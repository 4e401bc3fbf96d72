"""A problem's functions as the solver's oracle: one `Sample` for each point."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.arrays import Scalar, Vector, count, padded, replace
from .._solver.oracle import Constraints, Planes, Sample
from .kinks import pin_kinks
from .problem import Form, Forms

MOST_ENTRIES = 5_000_000
"""The pieces of a constraint give planes if their Jacobian has no more entries than this."""

Maxima = Callable[[Vector], Array] | None
"""The pieces of constraints that are maxima, as `[pieces, constraints]`."""


def size_of(form: Form) -> int:
    """The number of constraints in one function."""
    return 1 if form.kind == "oracle" else form.traced.shapes[0].size


def _jacobian(fn: Callable[[Vector], Array], x: Vector) -> tuple[Array, Array]:
    """By reverse mode alone, which is all that a `custom_vjp` has."""
    values, pull_back = jax.vjp(pin_kinks(fn), x)
    if len(values) > 4 * len(x):  # The transpose of the pull-back is the cheaper forward mode.
        push = jax.linear_transpose(lambda v: pull_back(v)[0], values)
        return values, jax.vmap(push, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))[0]
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=x.dtype))[0]


def _planes_of_pieces(pieces: Maxima, x: Vector, first: int) -> list[tuple]:
    """Heights, slopes and owners of the pieces of the constraints numbered from `first`."""
    if (
        pieces is None
        or math.prod(shape := jax.eval_shape(pieces, x).shape) * len(x) > MOST_ENTRIES
    ):
        return []
    heights, slopes = _jacobian(lambda x: pieces(x).ravel(), x)
    return [(heights, slopes, first + jnp.arange(len(heights), dtype=jnp.int32) % shape[1])]


def _objective(form: Form, x: Vector, level: Scalar) -> tuple:
    if form.kind == "oracle":
        return form.traced(x, level)
    pair = form.traced if form.kind == "plain" else lambda x: (form(x), [])
    (value, aux), slope = jax.value_and_grad(pin_kinks(pair), has_aux=True)(x)
    return value[None], slope[None], jnp.array(True), count(), aux


def sample(forms: Forms, maxima: list[Maxima], x: Vector, level: Scalar, weights: Array) -> Sample:
    """Evaluate at `x`, which is rejected if f + max(0, weights · constraints) > `level`."""
    heights, slopes, exact, cost, aux = _objective(forms.objective, x, level)
    values, gradients, further, index = [], [], [], 0
    for place, form in enumerate((*forms.inequalities, *forms.equalities)):
        below = place < len(forms.inequalities)
        if form.kind == "oracle":
            room = jnp.full((), jnp.inf, x.dtype)
            if below:
                spare = (level - heights[0]) / weights[index]
                room = jnp.where(spare < 0, -jnp.inf, spare)
            rows, jacobian, whole, work, _ = form.traced(x, room)
            exact, cost = exact & whole, cost + work
            if below:
                further.append((rows[1:], jacobian[1:], jnp.full(len(rows) - 1, index, jnp.int32)))
            rows, jacobian = rows[:1], jacobian[:1]
        else:
            rows, jacobian = _jacobian(form, x)
            further += _planes_of_pieces(maxima[place], x, index) if below else []
        values.append(rows)
        gradients.append(jacobian)
        index += len(rows)

    constraints = None
    if index:
        none = (heights[:0], slopes[:0], jnp.zeros(0, jnp.int32))
        constraints = Constraints(
            jnp.concatenate(values),
            jnp.concatenate(gradients),
            *map(jnp.concatenate, zip(none, *further, strict=True)),
            inequalities=sum(map(size_of, forms.inequalities)),
        )
    objective = Planes(heights, slopes, jnp.zeros((len(heights), 0), x.dtype))
    return Sample(objective, constraints, exact, cost, aux)


def with_room(sample: Sample, room: int) -> Sample:
    """With no slope along the variables that fill up to `room`."""
    if (constraints := sample.constraints) is not None:
        gradients, slopes = (
            padded(a, (room,)) for a in (constraints.gradients, constraints.slopes)
        )
        constraints = dataclasses.replace(constraints, gradients=gradients, slopes=slopes)
    objective = replace(sample.objective, slopes=padded(sample.objective.slopes, (room,)))
    return replace(sample, objective=objective, constraints=constraints)
