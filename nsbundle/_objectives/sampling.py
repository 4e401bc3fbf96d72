"""A problem's functions as the solver's oracle: one `Sample` for each point."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.expansion import expansion_of
from .._atoms.pieces import Pieces
from .._runtime.arrays import Scalar, Vector, count, padded, replace
from .._solver.oracle import Constraints, Planes, Question, Sample
from .agreement import constraints_agree, objective_agrees
from .kinks import pin_kinks
from .problem import Form, Forms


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


def _objective(form: Form, x: Vector, level: Scalar) -> tuple:
    if form.kind == "oracle":
        return form.traced(x, level)
    pair = form.traced if form.kind == "plain" else lambda x: (form(x), [])
    (value, aux), slope = jax.value_and_grad(pin_kinks(pair), has_aux=True)(x)
    return value[None], slope[None], jnp.array(True), count(), aux


def sample(forms: Forms, question: Question) -> Sample:
    """The values and subgradients that cutting planes need."""
    x, level, weights = question.x, question.level, question.weights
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
    return Sample(objective, constraints, exact, cost, aux, jnp.array(True))


def values_alone(forms: Forms, x: Vector) -> Sample:
    """With no slopes, since an expansion will have them."""
    form, no_rows = forms.objective, x[None][:0]
    value, aux = form.traced(x) if form.kind == "plain" else (form(x), [])
    values, constraints = [form(x) for form in (*forms.inequalities, *forms.equalities)], None
    if sum(map(len, values)):
        split = sum(map(size_of, forms.inequalities))
        nobody = jnp.zeros(0, jnp.int32)
        constraints = Constraints(jnp.concatenate(values), no_rows, x[:0], no_rows, nobody, split)
    objective, yes = Planes(value[None], no_rows, no_rows[:, :0]), jnp.array(True)
    return Sample(objective, constraints, yes, count(), aux, yes)


def with_expansion(
    sample: Sample,
    fn: Callable[[Vector], Scalar],
    pieces: Pieces,
    question: Question,
    twice: bool,
    eps: float,
) -> Sample:
    """With that of the `pieces` of `fn`, to second order if `twice`, and whether they agree.

    `eps` is the rounding unit of the coarsest part of the code.
    """
    x = question.beside if pieces.guarded else question.x
    multipliers = question.multipliers if twice else None
    expansion, along, reaches = expansion_of(pieces, x, multipliers, pieces.is_formed(len(x)))
    forward = pieces.complete and pieces.trusted
    agrees = objective_agrees(fn, expansion, along, question.size, eps, forward)
    if sample.constraints is not None and pieces.owners and not pieces.guarded:
        agrees &= constraints_agree(expansion, sample.constraints.values, reaches, eps)
    return replace(sample, expansion=expansion, agrees=agrees)


def with_room(sample: Sample, room: int) -> Sample:
    """With no slope along the variables that fill up to `room`."""
    if (constraints := sample.constraints) is not None:
        gradients, slopes = (
            padded(a, (room,)) for a in (constraints.gradients, constraints.slopes)
        )
        constraints = dataclasses.replace(constraints, gradients=gradients, slopes=slopes)
    objective = replace(sample.objective, slopes=padded(sample.objective.slopes, (room,)))
    return replace(sample, objective=objective, constraints=constraints)
