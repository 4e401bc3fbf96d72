"""The tangent program for a sum of atoms, through its dual over the product of their sets.

Projected-gradient steps come first: they cost one product with the Jacobian and one with its
transpose, and often suffice. Otherwise the steps are taken implicitly (the proximal point method),
which allows any step length. Each implicit step is a smooth convex problem in the n primal
variables, solved by Newton steps on the face that the projection picks (see `newton.py`).

Both stop once a step gains a fixed share of what the dual proves to be the most.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    ratio,
    replace,
    scalar,
)
from .atom_dual import AtomDual, Best, DualPoint
from .newton import newton_solver
from .program import Program
from .terms import Terms
from .vertices import has_few_vertices, on_vertices

EXPLICIT_STEPS = 8
NEWTON_STEPS = 200
PRODUCTS = 20_000
"""Bounds on the work for one tangent program. τ rises if they are met."""

AIM, SPARE_STEPS = 0.999, 10
"""Once a step is good enough, so many more Newton steps aim at this share of the bound. They are
the ones that converge fast, and the next program would have to begin again from short lengths."""

GROWTH, FAST_GROWTH = 3.0, 20.0
"""The factor from one implicit step length to the next; and that if it took one Newton step."""

ROUGHLY = 1e-2
"""An implicit step has been solved for if its residual is this share of the duality gap."""

SOFTEN_AFTER, SOFT_GAP = 25, 0.3
"""Along an ill-conditioned chain, Newton steps find the face one entry at a time. After so many,
the projections are softened, so that they leave this share of the gap. That lets a step see the
entries that it is about to meet."""


class _Iterate(eqx.Module):
    at: DualPoint
    step: Vector
    length: Scalar
    gap: Scalar  # That softened projections leave.
    best: Best
    newtons: Count  # At this length.
    steps: Count
    spare: Count  # Steps since the best was good enough.
    products: Count


def _explicit_step(dual: AtomDual, last: _Iterate) -> _Iterate:
    """A projected-gradient step of Barzilai and Borwein's length, cut to make sure of ascent."""
    images = dual.terms.apply(last.step)
    best = dual.record(last.best, last.step, images, last.at, -dual.program.stiffness(last.step))
    end, _, size = dual.project(last.at, last.step, images, last.length)
    move = jax.tree.map(jnp.subtract, end, last.at)
    change = dual.terms.combined(move.blocks) + move.forces
    shift = dual.root.solve(change)
    ideal = ratio(size, change @ shift, last.length)
    share = jnp.minimum(ideal / last.length, 1)
    at, step = last.at.towards(end, share), last.step - share * shift
    return replace(last, at=at, step=step, length=ideal, best=best, steps=last.steps + 1)


def _line_search(
    dual: AtomDual, last: _Iterate, images: Blocks, direction: Vector, first_slope: Scalar
) -> Scalar:
    """A length near the minimiser along a Newton direction, by regula falsi on the derivative."""
    along, stiff = dual.terms.apply(direction), dual.program.stiffness(direction)
    weighted = [group.weighted(a) for group, a in zip(dual.terms.groups, along, strict=True)]

    def derivative(t: Scalar) -> Scalar:
        step = last.step + t * direction
        moved = tuple(a + t * b for a, b in zip(images, along, strict=True))
        at = dual.project(last.at, step, moved, last.length, last.gap)[0]
        parts = [jnp.sum(block * a) for block, a in zip(at.blocks, weighted, strict=True)]
        return sum(parts, step @ stiff + (dual.terms.slope + at.forces) @ direction)

    def narrow(carry: tuple) -> tuple:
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
    return lax.while_loop(lambda carry: ~carry[6] & (carry[5] < 30), narrow, start)[0]


def _implicit_steps(dual: AtomDual, first: _Iterate) -> Best:
    """The multipliers move only once their step has been solved for."""
    solve_on_face = newton_solver(dual.terms, dual.program)

    def iterate(last: _Iterate) -> _Iterate:
        images = dual.terms.apply(last.step)
        at, faces, size = dual.project(last.at, last.step, images, last.length, last.gap)
        slope = dual.slope(at)
        best = dual.record(last.best, last.step, images, at, slope)
        gradient = dual.program.stiffness(last.step) + slope
        residual = jnp.sum(dual.root.whiten(gradient[None]) ** 2)
        solved = residual <= 0.5 * size / last.length + ROUGHLY * (best.bound - best.gain)
        enough = ~dual.is_open(best) | (best.bound < dual.program.sufficient)
        last = replace(last, best=best, steps=last.steps + 1, spare=last.spare + count(enough))

        def newton() -> _Iterate:
            direction, products = solve_on_face(faces, -gradient)
            t = _line_search(dual, last, images, direction, gradient @ direction)
            step = last.step + t * direction
            stuck = ~jnp.all(jnp.isfinite(step)) | jnp.all(step == last.step)
            return replace(
                last,
                step=step,
                newtons=last.newtons + 1,
                products=jnp.where(stuck, PRODUCTS, last.products + products),
            )

        growth = jnp.where(last.newtons <= 1, FAST_GROWTH, GROWTH).astype(size.dtype)
        softened = (last.gap > 0) | (last.steps >= SOFTEN_AFTER)
        gap = jnp.where(softened, SOFT_GAP * (best.bound - best.gain), 0)
        advance = replace(last, at=at, length=growth * last.length, gap=gap, newtons=count())
        new = lax.cond(solved | ~goes_on(last), lambda: advance, newton)
        return replace(new, gap=jnp.where(last.steps == SOFTEN_AFTER, gap, new.gap))

    def goes_on(last: _Iterate) -> Flag:
        bounded = (last.steps < NEWTON_STEPS) & (last.products < PRODUCTS)
        bounded &= last.length * epsilon(last.length) ** 1.25 < dual.program.tau
        return dual.is_open(last.best, AIM) & (last.spare <= SPARE_STEPS) & bounded

    first = replace(first, step=first.best.step, length=GROWTH * first.length, steps=count())
    return lax.while_loop(goes_on, iterate, first).best


def solve_implicit(
    terms: Terms, program: Program, forces: Vector
) -> tuple[Vector, Blocks, Vector, Scalar]:
    """Solve the program for `terms`, from the bounds' multipliers `forces`.

    Returns the step, the atoms' multipliers, the bounds', and a bound on the best step's gain.
    """
    dual = AtomDual.of(terms, program)
    at = DualPoint(tuple(group.start for group in terms.groups), forces)
    step = -dual.root.solve(dual.slope(at))
    best = Best(
        step=jnp.zeros_like(step), gain=scalar(0, step), multipliers=at, bound=scalar(jnp.inf, step)
    )
    last = lax.while_loop(
        lambda last: dual.is_open(last.best) & (last.steps < EXPLICIT_STEPS),
        lambda last: _explicit_step(dual, last),
        _Iterate(
            at=at,
            step=step,
            length=program.tau,
            gap=scalar(0, step),
            newtons=count(),
            spare=count(),
            best=best,
            steps=count(),
            products=count(),
        ),
    )
    finished = jnp.array(False)
    if has_few_vertices(terms):
        best, finished = on_vertices(dual, last.best)
        last = replace(last, best=best)
    best = lax.cond(
        dual.is_open(last.best) & ~finished, lambda: _implicit_steps(dual, last), lambda: last.best
    )
    return best.step, best.multipliers.blocks, best.multipliers.forces, best.bound
