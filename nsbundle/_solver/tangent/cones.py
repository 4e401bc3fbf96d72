"""The cones of the interior-point method, which hold each atom's multipliers and their slacks.

A polyhedral atom needs the orthant, and a Euclidean norm the second-order cone. In both,
linearising the complementarity condition gives the change of the multipliers as W (change of the
arguments + push). W is Nesterov and Todd's scaling, and the *push* is the part that comes from the
residuals.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._atoms.euclidean import MaximumOfNorms, Norm
from ..._atoms.interface import Atom, Block
from ..._atoms.polyhedral import Interval, Maximum, Nonpositive, SumOfLargest
from ..._atoms.threshold import less_mean
from ..._runtime.arrays import Scalar, scalar
from ..._runtime.reductions import summed
from .equation import Stiffness
from .terms import Group

Pairs = Any
"""A pytree of multipliers and slacks, or of their changes."""


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's equation for one group at one iterate.

    Attributes:
        aims: Gives the residuals, from the target for each product of a multiplier and its slack,
            and from the predictor's changes or zeros. `push` and `changes` are linear in them.
        push: Gives the push, from the residuals.
        changes: Gives the changes of the pairs, from that of the arguments and from the residuals.
        reach: Gives 1 over the step length at which such changes reach the boundary of the cone.
    """

    stiffness: Stiffness
    aims: Callable[[Scalar, Pairs], Any]
    push: Callable[[Any], Block]
    changes: Callable[[Block, Any], Pairs]
    reach: Callable[[Pairs], Scalar]


@dataclasses.dataclass(frozen=True)
class Cone(abc.ABC):
    """The cones of a group."""

    group: Group

    @abc.abstractmethod
    def start(self, level: Scalar, most: Scalar) -> Pairs:
        """The initial pairs, with a gap of about `level` in each term.

        The multipliers are the group's `start`, moved inwards by at `most` this share of the way.
        """

    @abc.abstractmethod
    def multipliers(self, pairs: Pairs) -> Block:
        """The atom's multipliers in these pairs."""

    @abc.abstractmethod
    def gap(self, pairs: Pairs) -> Scalar:
        """The sum of the products of multipliers and slacks."""

    @abc.abstractmethod
    def degree(self) -> Scalar:
        """The number of those products."""

    @abc.abstractmethod
    def newton(self, pairs: Pairs) -> Newton:
        """The linearisation at an iterate."""


def _centred(v: Block, weights: Block) -> Block:
    # Twice, since the weights span so many decades that the rounding of one mean would matter.
    return less_mean(less_mean(v, weights), weights)


class Orthant(Cone):
    """Multipliers with a lower limit, and perhaps an upper one or a fixed sum.

    The pairs have three parts: the multipliers' distances to their limits, the slacks, and the
    misfit between slacks and arguments. Only the bounds on the step have a misfit.
    """

    @property
    def _lower(self) -> int:
        return self.group.atom.lower if isinstance(self.group.atom, Interval) else 0

    @property
    def _sum(self) -> Array | None:
        atom = self.group.atom
        total = 1 if isinstance(atom, Maximum) else getattr(atom, "count", None)
        return (
            None
            if total is None
            else scalar(np.array(total, np.int32), self.group.arguments).reshape(1, -1)
        )

    def start(self, level: Scalar, most: Scalar) -> Pairs:
        group, live = self.group, self.group.live
        g = jnp.where(live, group.arguments, 0)
        slacks = level + jnp.maximum(-g, 0), level + jnp.maximum(g, 0)
        if isinstance(group.atom, Nonpositive):
            return (
                (jnp.where(live, group.start + jnp.minimum(level / slacks[0], most), 1),),
                slacks[:1],
                g + slacks[0],
            )
        middle, spread = (1 + self._lower) / 2, jnp.abs(g)
        if self._sum is not None:
            middle = jnp.minimum(self._sum / summed(live.astype(g.dtype), 0), 1 - 1e-9)
            spread = summed(middle * spread, 0)
            middle = jnp.where(self._sum > 1, middle, 1 / summed(live.astype(g.dtype), 0))
        share = jnp.minimum(level / (level + spread), most)
        distances = (
            (1 - share) * (group.start - self._lower) + share * (middle - self._lower),
            (1 - share) * (1 - group.start) + share * (1 - middle),
        )
        sides = 1 if isinstance(group.atom, Maximum) else 2
        return tuple(jnp.where(live, d, 1) for d in distances[:sides]), slacks[:sides], None

    def multipliers(self, pairs: Pairs) -> Block:
        return jnp.where(self.group.live, pairs[0][0] + self._lower, 0)

    def gap(self, pairs: Pairs) -> Scalar:
        return jnp.sum(jnp.where(self.group.live, sum(map(jnp.multiply, *pairs[:2])), 0))

    def degree(self) -> Scalar:
        sides = 1 if isinstance(self.group.atom, Maximum | Nonpositive) else 2
        return sides * jnp.sum(self.group.live.astype(self.group.arguments.dtype))

    def newton(self, pairs: Pairs) -> Newton:
        (distances, slacks, misfit), live = pairs, self.group.live
        rates = jnp.where(live, 1 / sum(map(jnp.divide, slacks, distances)), 0)

        def level(v: Block) -> Block:
            return v if self._sum is None else _centred(v, rates)

        def aims(product: Scalar, last: Pairs) -> tuple:
            sides = zip(distances, slacks, *last[:2], strict=True)
            return [(product - dx * ds) / x - s for x, s, dx, ds in sides], misfit

        def push(aims: tuple) -> Block:
            push = functools.reduce(jnp.subtract, aims[0])
            return push if misfit is None else push + aims[1]

        def changes(image: Block, aims: tuple) -> Pairs:
            change = rates * level(image + push(aims))
            moves = (change, -change)[: len(distances)]
            sides = zip(aims[0], distances, slacks, moves, strict=True)
            others = tuple(jnp.where(live, aim - s / x * dx, 0) for aim, x, s, dx in sides)
            return moves, others, None if misfit is None else -aims[1]

        def reach(changes: Pairs) -> Scalar:
            shares = map(jnp.divide, changes[0] + changes[1], distances + slacks)
            return -jnp.min(functools.reduce(jnp.minimum, shares))

        stiffness = Stiffness(
            lambda v: rates * level(v), lambda v: jnp.sqrt(rates) * level(v), rates
        )
        return Newton(stiffness, aims, push, changes, reach)


Point = tuple[Array, Array]
"""In second-order cones: heights `[pieces, 1, terms]` and vectors `[pieces, entries, terms]`."""


def _inner(a: Array, b: Array) -> Array:
    return summed(a * b, 1)


def _determinant(x: Point) -> Array:
    length = jnp.sqrt(_inner(x[1], x[1]))
    return (x[0] - length) * (x[0] + length)


def _boosted(w: Point, sign: int, factor: Array, v: Point) -> Point:
    """`factor` times the hyperbolic rotation that takes (1, 0) to w; with `sign` -1, back."""
    along = sign * _inner(w[1], v[1])
    return factor * (w[0] * v[0] + along), factor * (
        v[1] + sign * w[1] * (v[0] + along / (1 + w[0]))
    )


class SecondOrder(Cone):
    """Multipliers (t, u) with |u| ≤ t for each piece, and with t summing to 1 in each term."""

    @property
    def _live(self) -> Array:
        return jnp.array(True) if isinstance(self.group.atom, Norm) else self.group.live[:, :1]

    def _split(self, block: Block, height: float = 0) -> Point:
        if isinstance(self.group.atom, Norm):
            return jnp.full((1, 1, block.shape[-1]), height, block.dtype), block[None]
        return block[:, :1], block[:, 1:]

    def _joined(self, x: Point) -> Block:
        return x[1][0] if isinstance(self.group.atom, Norm) else jnp.concatenate(x, axis=1)

    def start(self, level: Scalar, most: Scalar) -> Pairs:
        (a, v), live = self._split(self.group.arguments), self._live
        depth = jnp.where(live, self.group.atom.value(self.group.arguments)[None, None] - a, 1)
        v, middle = jnp.where(live, v, 0), jnp.where(live, jnp.ones_like(a), 0)
        middle /= summed(middle, 0)
        # Near the boundary, the distance from it is a difference that loses its digits.
        level = jnp.maximum(level, 1e-12 * summed(middle * depth, 0))
        share = jnp.minimum(level / (level + summed(middle * depth, 0)), most)
        t, u = self._split(self.group.start, 1)
        x = jnp.where(live, (1 - share) * t + share * middle, 1), (1 - share) * u
        return x, (depth + level, -v)

    def multipliers(self, pairs: Pairs) -> Block:
        return self._joined((jnp.where(self._live, pairs[0][0], 0), pairs[0][1]))

    def gap(self, pairs: Pairs) -> Scalar:
        x, s = pairs
        return jnp.sum(jnp.where(self._live, x[0] * s[0] + _inner(x[1], s[1]), 0))

    def degree(self) -> Scalar:
        return jnp.sum(jnp.where(self._live, jnp.ones_like(self._split(self.group.start)[0]), 0))

    def newton(self, pairs: Pairs) -> Newton:
        (x, s), live = pairs, self._live
        sizes = jnp.sqrt(_determinant(x)), jnp.sqrt(_determinant(s))
        cosh = (x[0] * s[0] + _inner(x[1], s[1])) / (sizes[0] * sizes[1])
        scale = jnp.sqrt(2 + 2 * cosh)
        w = (x[0] / sizes[0] + s[0] / sizes[1]) / scale, (x[1] / sizes[0] - s[1] / sizes[1]) / scale
        eta, q = jnp.sqrt(sizes[0] / sizes[1]), 2 * w[0] ** 2 - 1
        # A piece acts like an entry of a maximum, with this rate and slope, plus its own curvature.
        rates, slopes = jnp.where(live, eta**2 * q, 0), 2 * w[0] / q * w[1]
        across = jnp.where(live, eta, 0)

        def height(v: Point) -> Array:
            return v[0] + _inner(slopes, v[1])

        def level(v: Point) -> Array:
            return jnp.zeros_like(v[0]) if len(rates) == 1 else _centred(height(v), rates)

        def times(v: Point) -> Point:
            t = rates * level(v)
            return t, slopes * t + across**2 * (v[1] - 2 / q * _inner(w[1], v[1]) * w[1])

        def root(v: Point) -> Point:
            along = 2 / (q + jnp.sqrt(q)) * _inner(w[1], v[1])
            return jnp.sqrt(rates) * level(v), across * (v[1] - along * w[1])

        def aims(product: Scalar, last: Pairs) -> Point:
            v, a = _boosted(w, 1, eta, s), _boosted(w, -1, 1 / eta, last[0])
            b = _boosted(w, 1, eta, last[1])
            # Mehrotra's term is the Jordan product of a and b, divided by v.
            y = a[0] * b[0] + _inner(a[1], b[1]), a[0] * b[1] + b[0] * a[1]
            top = (v[0] * y[0] - _inner(v[1], y[1])) / (sizes[0] * sizes[1])
            term = _boosted(w, -1, 1 / eta, (top, (y[1] - top * v[1]) / v[0]))
            factor = product / sizes[0] ** 2
            return factor * x[0] - s[0] - term[0], -factor * x[1] - s[1] - term[1]

        def changes(image: Block, pushed: Point) -> Pairs:
            moved = self._split(image)
            v = moved[0] + pushed[0], moved[1] + pushed[1]
            rise = summed(rates * height(v), 0) / summed(rates, 0)
            return times(v), (jnp.where(live, rise - moved[0], 0), jnp.where(live, -moved[1], 0))

        def reach(changes: Pairs) -> Scalar:
            def of(z: Point, size: Array, change: Point) -> Array:
                top, rest = _boosted((z[0] / size, z[1] / size), -1, 1 / size, change)
                return jnp.sqrt(_inner(rest, rest)) - top

            return jnp.max(jnp.maximum(*map(of, pairs, sizes, changes)))

        stiffness = Stiffness(
            lambda v: self._joined(times(self._split(v))),
            lambda v: self._joined(root(self._split(v))),
            self._joined((rates, jnp.broadcast_to(across**2, x[1].shape))),
        )
        return Newton(stiffness, aims, self._joined, changes, reach)


def cone_of(atom: Atom) -> type[Cone] | None:
    """The kind of cone that an atom needs, if it is one of these."""
    if isinstance(atom, Interval | Maximum | SumOfLargest | Nonpositive):
        return Orthant
    return SecondOrder if isinstance(atom, Norm | MaximumOfNorms) else None
