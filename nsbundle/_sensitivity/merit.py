"""A solved problem as one function, with its constraints and bounds as exact penalties."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._atoms.interface import Atom, Blocks, PerTerm
from .._atoms.nest import Nest
from .._atoms.owners import Owners
from .._atoms.polyhedral import Interval, Maximum
from .._objectives.kinks import trace_pinned
from .._runtime.arrays import Scalar, Vector
from .._solver.oracle import Box
from .known import known_manifold
from .manifold import Manifold, Optimum, Theta
from .sampled import sampled_manifold


@dataclasses.dataclass(frozen=True)
class Forms:
    """A problem's functions of the user's x and of θ.

    Attributes:
        atoms: The objective's, or None if its kinks and the constraints' are to be sampled.
        owners: As in `Merit`.
        function: `function(name, theta)`, for the names "value", "constraints", and with
            atoms, "arguments" and "outer".
    """

    atoms: tuple[Atom, ...] | None
    owners: tuple[Owners, ...]
    function: Callable[[str, Theta], Any]
    box: Callable[[Theta], Box | None]

    def inside(self, x: Vector, theta: Theta, at: Optimum, clipped: bool) -> Vector:
        """Nothing is evaluated outside the bounds. Unless `clipped`, slopes are kept there."""
        x = at.outer(x)
        if (box := self.box(theta)) is None:
            return x
        inside = jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))
        return inside if clipped else x + lax.stop_gradient(inside - x)

    def whole(self, x: Vector, theta: Theta, at: Optimum) -> tuple[Scalar, Array, Array]:
        """The objective, the inequalities and the equalities."""
        x = self.inside(x, theta, at, clipped=True)
        return self.function("value", theta)(x), *self.function("constraints", theta)(x)


def manifold_of(forms: Forms, theta: Theta, at: Optimum) -> tuple[Manifold, bool]:
    """The manifold of the merit at a solution, and whether it has second derivatives."""
    widths = at.basis.widths
    pull = 2 * jnp.abs(at.forces) * widths + at.slope

    def penalties(x: Vector, theta: Theta, below: Array, level: Array) -> list[tuple[Atom, Array]]:
        first, second = jnp.split(at.penalties, [len(below)])
        terms: list[tuple[Atom, Array]] = [
            (Interval(0), first * below),
            (Interval(-1), second * level),
        ]
        if (box := forms.box(theta)) is not None:
            sides = ((at.outer(x) - box.upper) / widths, (box.lower - at.outer(x)) / widths)
            terms.append((Maximum(), jnp.stack([jnp.zeros_like(x), *(pull * s for s in sides)])))
        return [(atom, block) for atom, block in terms if block.size]

    def merit(x: Vector, theta: Theta) -> Scalar:
        value, *constraints = forms.whole(x, theta, at)
        return sum((jnp.sum(a.value(g)) for a, g in penalties(x, theta, *constraints)), value)

    if forms.atoms is None or at.weights is None:
        return sampled_manifold(lambda x, theta: trace_pinned(merit, x, theta)(x, theta), theta, at)

    def arguments(x: Vector, theta: Theta, *through: Any) -> Blocks:
        point, code = forms.inside(x, theta, at, clipped=False), forms.function("arguments", theta)
        if isinstance(code, Nest):  # The kinks of the constraints are among its own.
            blocks, values = code.along(point, *through), jnp.zeros_like(at.multipliers)
            for owners, g in zip(forms.owners[::-1], blocks[::-1], strict=False):
                upper = owners.signs > 0
                values = values.at[owners.numbers[:, upper]].set(owners.values(g)[:, upper])
            constraints = jnp.split(values, [len(below)])
        else:
            blocks, constraints = code(point), forms.function("constraints", theta)(point)
        return *blocks[:own], *(block for _, block in penalties(x, theta, *constraints))

    def outer(x: Vector, theta: Theta, values: tuple[PerTerm, ...]) -> Scalar:
        point = forms.inside(x, theta, at, clipped=False)
        return sum(map(jnp.sum, values[own:]), forms.function("outer", theta)(point, values[:own]))

    own, (_, below, level) = len(forms.atoms), forms.whole(at.x, theta, at)
    shares, held = jnp.split(at.multipliers / at.penalties, [len(below)]), at.forces * widths / pull
    if forms.box(theta) is not None:
        shares.append(jnp.stack([1 - jnp.abs(held), jnp.maximum(held, 0), jnp.maximum(-held, 0)]))
    atoms = *forms.atoms, *(atom for atom, _ in penalties(at.x, theta, below, level))
    multipliers = *at.weights, *(block for block in shares if block.size)
    return known_manifold(atoms, arguments, outer, multipliers, theta, at), True
