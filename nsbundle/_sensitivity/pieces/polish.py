"""Polishing: semismooth Newton steps on the conditions of optimality, from the solver's answer.

A value that is right to ε leaves x uncertain by √ε, and so also the curvature and which kinks are
active. A derivative needs both, so it is taken at the polished point. The solution that the user
gets is not changed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks, PerTerm, across
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    select,
)
from ..saddle import Factors, Rows, factorised, solved
from .conditions import Anchor, Penalised, saddle_of
from .start import Start

MOST_STEPS, PATIENCE = 60, 15
"""Limits on all steps, and on steps in a row that fail to halve an error that is above rounding.
One or two steps are usual. Many are needed only next to the edge of the domain, as for x log x."""

SETTLED = 1e-10
"""The error that is sought: in x, relative to `Start.length`, and in the multipliers."""

AFAR = 1e10
"""The factor on ρ for a term without a positive weight. With so large a ρ, the augmented Lagrangian
behaves as the atom itself away from the kink."""


class _Iterate(eqx.Module):
    x: Vector
    multipliers: Blocks
    free: tuple[Flag, ...]  # The terms whose weight in the merit is positive.


class Polished(eqx.Module):
    """The conditions, linearised at one iterate.

    Attributes:
        multipliers: The projections of the anchor's targets.
        error: How far the iterate is from meeting the conditions.
    """

    at: Anchor
    factors: Factors
    blocks: Blocks
    multipliers: Blocks
    adjoints: tuple[PerTerm, ...]
    error: Scalar


class _Run(eqx.Module):
    best: Polished
    last: _Iterate  # The last iterate that was inside the domain.
    now: _Iterate
    steps: Count
    idle: Count
    going: Flag


def margin_of(start: Start, resolution: float) -> Scalar:
    """A multiplier this close to the edge of its face is taken to be on it."""
    return 8 * (resolution + SETTLED + epsilon(start.x) * start.grain / start.length)


def _largest(rows: Rows) -> Scalar:
    return jnp.max(jnp.abs(rows), initial=0)


def _is_free(start: Start, adjoints: tuple[PerTerm, ...]) -> tuple[Flag, ...]:
    pairs = zip(adjoints, start.sizes, strict=True)
    return tuple(w * size > epsilon(w) ** 0.9 * start.length for w, size in pairs)


def _newton(
    problem: Penalised, start: Start, now: _Iterate, resolution: float
) -> tuple[Polished, _Iterate]:
    """The linearisation at an iterate, and the next iterate."""
    margin, length, blocks = margin_of(start, resolution), start.length, problem.blocks(now.x)
    targets, rates, multipliers, faces, misses, residuals = [], [], [], [], [], []
    parts = zip(problem.atoms, blocks, now.multipliers, now.free, start.sizes, strict=True)
    for atom, g, own, free, size in parts:
        # A small push outwards moves a multiplier that is on the edge of a face off that face. The
        # part of the push along the face is undone.
        rates.append(jnp.where(free, 1, AFAR) / (size * length))
        push, free = across(jnp.where(free, margin, 1), g) * (own - atom.middle(g)), across(free, g)
        target = own + push + across(rates[-1], g) * atom.centred(g)
        projection, face = atom.project(target)
        undone = jnp.where(free, face.times(push, lambda d: d), 0)
        targets.append(target - undone)
        multipliers.append(projection - undone)
        faces.append(face)
        misses.append(jnp.where(free, projection - own - push, 0))
        residuals.append(face.times(misses[-1], lambda d: d))
    at = Anchor(now.x, start.basis, start.weights, tuple(targets), tuple(rates), (), ())

    step, rows = at.zeros
    slopes, apply = jax.linearize(lambda step: problem.slopes(at, step, rows), step)
    free = _is_free(start, slopes.weights)
    parts = zip(now.free, free, rates, slopes.weights, strict=True)
    scales = [jnp.where(was & is_, jnp.sqrt(ratio(rate, w)), 0) for was, is_, rate, w in parts]
    at = replace(at, scales=tuple(scales), levellers=tuple(length * s for s in scales))
    scales = at.spread(scales)

    def column(step: Vector) -> tuple[Vector, Rows]:
        changes = apply(step)
        return changes.step, scales * changes.rows

    system, misses = saddle_of(at, faces, column), at.joined(misses)
    residual = jnp.maximum(norm(slopes.step) / length, _largest(at.joined(residuals)))
    dependent = max(epsilon(length) ** 0.5, 50 * resolution)
    factors = factorised(system, dependent, residual, 1.0)
    step, rows = solved(system, factors, -slopes.step, -ratio(misses, scales))
    rows = scales * rows - misses
    error = jnp.maximum(jnp.maximum(norm(step) / length, _largest(rows)), residual)
    for was, is_ in zip(now.free, free, strict=True):
        error = jnp.where(jnp.any(was != is_), jnp.maximum(error, 1), error)

    # A direction that is too flat here may be curved at the solution, so it gets a damped step.
    if factors.matrices is not None:
        step -= factors.matrices.damped @ (slopes.step + factors.matrices.hessian @ step)
    x, moved = now.x + at.move(step), list(map(jnp.add, multipliers, at.split(rows)))
    if problem.box is not None:  # A bound that stops the step is active in the next.
        beyond = jnp.concatenate([x - problem.box.upper, problem.box.lower - x])
        moved[-1] += rates[-1] * jnp.maximum(beyond, 0)
        x = problem.box.clip(x)
    error = jnp.where(jnp.isfinite(error + slopes.value), error, jnp.inf)
    linearised = Polished(at, factors, blocks, tuple(multipliers), slopes.weights, error)
    return linearised, _Iterate(x, tuple(moved), free)


def acceptable(start: Start, resolution: float) -> Scalar:
    """The largest error that is accepted, since some of the code may keep the user's precision."""
    return resolution**0.5 + 8 * resolution * start.grain / start.length


def polished(problem: Penalised, start: Start, resolution: float) -> Polished:
    """The linearisation at the best iterate. `resolution` is the user's rounding unit."""
    sought = SETTLED + 4 * epsilon(start.x) * start.grain / start.length
    first = _Iterate(start.x, start.multipliers, _is_free(start, start.adjoints))
    newton = jax.jit(lambda now: _newton(problem, start, now, resolution))

    def iterate(run: _Run) -> _Run:
        here, following = newton(run.now)
        # Outside the domain, go nearly back: the solution may be very close to its edge.
        outside = here.error == jnp.inf
        back = jax.tree.map(
            lambda a, b: b + (a - b) / 100 if eqx.is_inexact_array(a) else a, run.last, run.now
        )
        far = _distance(start, run.now.x) > start.length  # That far off may be another solution.
        best = select(((here.error < run.best.error) & ~far) | (run.steps == 0), here, run.best)
        idle = jnp.where(here.error < run.best.error / 2, 0, run.idle + 1)
        patience = jnp.where(best.error <= margin_of(start, 8 * resolution), 1, PATIENCE)
        going = (best.error > sought) & (best.error < jnp.inf) & (idle < patience) & ~far
        last, now = select(outside, (run.last, back), (run.now, following))
        return _Run(best, last, now, run.steps + 1, idle, going)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(newton, first)[0])
    none = replace(blank, error=blank.error + jnp.inf)
    run = _Run(none, first, first, count(), count(), jnp.array(True))
    return lax.while_loop(lambda run: run.going & (run.steps < MOST_STEPS), iterate, run).best


def _distance(start: Start, x: Vector) -> Scalar:
    """A lower bound on the distance of `x` from the start, measured in the basis."""
    widths = norm(start.basis) if start.basis.ndim == 2 else start.basis
    return jnp.max(jnp.abs(x - start.x) / widths)
