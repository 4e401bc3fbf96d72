"""The tangent program for a sum of maxima, through its dual over a product of simplices.

Projected-gradient steps come first: they cost one product with the Jacobian and one with its
transpose, and often suffice. Otherwise the steps are taken implicitly (the proximal point method),
which allows any step length. Each implicit step is a piecewise quadratic problem in the n primal
variables, solved by Newton steps on the face that the projection picks (see `face.py`).

Both stop once a step gains a fixed share of what the dual proves to be the most.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    ratio,
    replace,
    scalar,
    scatter,
    select,
)
from ..curvature.matrices import Matrix, Root
from ..oracle import Blocks, Box
from .face import Face, face_solver
from .simplex import projected_step
from .terms import Terms

SHARE = 0.7
"""The share of the dual bound that a step must gain."""

EXPLICIT_STEPS = 12
NEWTON_STEPS = 200
PRODUCTS = 20_000
"""Bounds on the work for one tangent program. τ rises if they are met."""

GROWTH = 5
"""The factor from one implicit step length to the next."""


class _Multipliers(eqx.Module):
    weights: Blocks
    forces: Vector  # Of the bounds; positive on upper ones.

    def plus(self, length: Scalar | float, move: "_Multipliers") -> "_Multipliers":
        return jax.tree.map(lambda a, b: a + length * b, self, move)


class _Best(eqx.Module):
    """The best step and the best multipliers so far; they need not come from one iterate."""

    step: Vector
    gain: Scalar
    multipliers: _Multipliers
    bound: Scalar


@dataclasses.dataclass(frozen=True)
class _Program:
    terms: Terms
    matrix: Matrix
    tau: Scalar
    root: Root
    box: Box | None
    rates: tuple[Scalar, ...]  # For each block, 1 over the mean square slope of its pieces.
    negligible: Scalar

    def stiffness(self, step: Vector) -> Vector:
        return self.matrix.times(step) + self.tau * step

    def slope(self, multipliers: _Multipliers) -> Vector:
        return self.terms.transpose(multipliers.weights) + multipliers.forces

    def project(
        self, at: _Multipliers, step: Vector, images: Blocks, length: Scalar
    ) -> tuple[_Multipliers, Face, Scalar]:
        """A projected step along the dual gradient at `step`, its face, and its squared size."""
        moves, supports, size = [], [], scalar(0, step)
        blocks = zip(at.weights, images, self.terms.errors, self.rates, strict=True)
        for weights, image, errors, rate in blocks:
            if weights.shape[1] == 1:
                moves.append(jnp.zeros_like(weights))
                supports.append(None)
                continue
            usable = jnp.isfinite(errors)
            ascent = jnp.where(usable, image - errors, 0)
            move, support = projected_step(weights, ascent, jnp.where(usable, length * rate, 0))
            moves.append(move)
            supports.append(support)
            size += jnp.sum(move * move) / rate
        push, held = jnp.zeros_like(step), jnp.zeros(step.shape, bool)
        if self.box is not None:
            inside = step + at.forces / length
            held = (inside < self.box.lower) | (inside > self.box.upper)
            push = jnp.where(held, length * (step - self.box.clip(inside)), -at.forces)
            size += jnp.sum(push * push)
        face = Face(tuple(supports), tuple(length * rate for rate in self.rates), held, length)
        return _Multipliers(tuple(moves), push), face, size

    def record(
        self, best: _Best, step: Vector, images: Blocks, at: _Multipliers, slope: Vector
    ) -> _Best:
        bound = self.terms.error(at.weights) + jnp.sum(self.root.whiten(slope[None]) ** 2) / 2
        if self.box is not None:
            step = self.box.clip(step)
            images = self.terms.apply(step)
            room = jnp.where(at.forces > 0, self.box.upper, self.box.lower)
            bound += jnp.sum(jnp.where(at.forces == 0, 0, at.forces * room))
        gain = self.terms.decrease_at(images) - step @ self.stiffness(step) / 2
        best = select(gain > best.gain, replace(best, step=step, gain=gain), best)
        return select(bound < best.bound, replace(best, multipliers=at, bound=bound), best)

    def is_open(self, best: _Best) -> Flag:
        return (best.gain < SHARE * best.bound) & (best.bound > self.negligible)


class _Iterate(eqx.Module):
    at: _Multipliers
    step: Vector
    length: Scalar
    best: _Best
    steps: Count
    products: Count


def _explicit_step(program: _Program, last: _Iterate) -> _Iterate:
    """A projected-gradient step of Barzilai and Borwein's length, cut to make sure of ascent."""
    images = program.terms.apply(last.step)
    best = program.record(last.best, last.step, images, last.at, -program.stiffness(last.step))
    move, _, size = program.project(last.at, last.step, images, last.length)
    change = program.slope(move)
    shift = program.root.solve(change)
    ideal = ratio(size, change @ shift, last.length)
    share = jnp.minimum(ideal / last.length, 1)
    at, step = last.at.plus(share, move), last.step - share * shift
    return _Iterate(at, step, ideal, best, last.steps + 1, last.products)


def _line_search(
    program: _Program, last: _Iterate, images: Blocks, direction: Vector, first_slope: Scalar
) -> Scalar:
    """A length near the minimiser along a Newton direction, by regula falsi on the derivative."""
    along = program.terms.apply(direction)
    stiff = program.stiffness(direction)

    def derivative(t: Scalar) -> Scalar:
        step = last.step + t * direction
        moved = tuple(a + t * b for a, b in zip(images, along, strict=True))
        at = last.at.plus(1.0, program.project(last.at, step, moved, last.length)[0])
        parts = [jnp.sum(w * a) for w, a in zip(at.weights, along, strict=True)]
        return sum(parts, step @ stiff + at.forces @ direction)

    def refine(carry: tuple) -> tuple:
        t, low, at_low, high, at_high, tries, _ = carry
        here = derivative(t)
        done = (jnp.abs(here) <= -0.1 * first_slope) | ((tries == 0) & (here <= 0))
        # Halving the value at the end that stays keeps it from staying for ever (Illinois).
        low, at_low = jnp.where(here < 0, t, low), jnp.where(here < 0, here, at_low / 2)
        high, at_high = jnp.where(here < 0, high, t), jnp.where(here < 0, at_high / 2, here)
        guess = low + (high - low) * ratio(-at_low, at_high - at_low, 0.5)
        return jnp.where(done, t, guess), low, at_low, high, at_high, tries + 1, done

    zero, one = scalar(0, direction), scalar(1, direction)
    start = (one, zero, 2 * first_slope, one, zero, count(), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[6] & (carry[5] < 30), refine, start)[0]


def _finish(program: _Program, first: _Iterate) -> _Best:
    """Implicit steps. The multipliers move only once their step has been solved for."""
    solve_on_face = face_solver(program.terms, program.stiffness, program.root, first.step)

    def iterate(last: _Iterate) -> _Iterate:
        images = program.terms.apply(last.step)
        move, face, size = program.project(last.at, last.step, images, last.length)
        at = last.at.plus(1.0, move)
        slope = program.slope(at)
        best = program.record(last.best, last.step, images, at, slope)
        gradient = program.stiffness(last.step) + slope
        residual = jnp.sum(program.root.whiten(gradient[None]) ** 2)
        solved = residual <= 0.5 * size / last.length
        last = replace(last, best=best, steps=last.steps + 1)

        def newton() -> _Iterate:
            direction, products = solve_on_face(face, -gradient)
            t = _line_search(program, last, images, direction, gradient @ direction)
            step = last.step + t * direction
            stuck = ~jnp.all(jnp.isfinite(step)) | jnp.all(step == last.step)
            return replace(
                last, step=step, products=jnp.where(stuck, PRODUCTS, last.products + products)
            )

        advance = replace(last, at=at, length=GROWTH * last.length)
        return lax.cond(solved | ~program.is_open(best), lambda: advance, newton)

    def goes_on(last: _Iterate) -> Flag:
        return program.is_open(last.best) & (last.steps < NEWTON_STEPS) & (last.products < PRODUCTS)

    first = replace(first, step=first.best.step, length=GROWTH * first.length, steps=count())
    return lax.while_loop(goes_on, iterate, first).best


def _rates(terms: Terms, x: Vector) -> tuple[Scalar, ...]:
    """1 over the mean square slope in each block, from two directions without pattern."""
    directions = jnp.sign(scatter(count(), 2 * len(x), x).reshape(2, -1))
    images = jax.vmap(terms.apply)(directions)
    sizes = jnp.stack([jnp.mean(image**2) for image in images])
    sizes = jnp.where(sizes > 0, sizes, jnp.max(sizes))
    return tuple(ratio(1, sizes, 1))


def solve_implicit(
    terms: Terms, matrix: Matrix, tau: Scalar, box: Box | None, forces: Vector, negligible: Scalar
) -> tuple[Vector, Blocks, Vector, Scalar]:
    """Minimise `terms` plus stepᵀ(Q + τI)step / 2 within `box`, unless that gains `negligible`.

    Returns the step, the pieces' multipliers, the bounds', and a bound on the best step's gain.
    """
    program = _Program(terms, matrix, tau, matrix.root(tau), box, _rates(terms, forces), negligible)
    at = _Multipliers(terms.weights, forces)
    step = -program.root.solve(program.slope(at))
    best = _Best(jnp.zeros_like(step), scalar(0, step), at, scalar(jnp.inf, step))
    last = lax.while_loop(
        lambda last: program.is_open(last.best) & (last.steps < EXPLICIT_STEPS),
        lambda last: _explicit_step(program, last),
        _Iterate(at, step, tau, best, count(), count()),
    )
    best = lax.cond(program.is_open(last.best), lambda: _finish(program, last), lambda: last.best)
    return best.step, best.multipliers.weights, best.multipliers.forces, best.bound
