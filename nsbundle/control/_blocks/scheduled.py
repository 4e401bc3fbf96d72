"""A block whose parameters are polynomials in an operating point."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._runtime.options import whole_number
from .._systems.connect import namespace
from .._systems.state_space import StateSpace, as_real_array
from .._systems.units import Units
from .block import Block, Generator, Sizes, draw, is_block, system_of, template_of
from .parameters import Slot, gathered, slots_of
from .tuned import limited_as

# Differences this small, relatively, are rounding errors.
SAME = 1e-10


class Scheduled(Block):
    """A gain schedule: each free parameter of `block` is a polynomial in the named variables.

    Each loop of a list gives its own design point, as in `Scheduled(PID(), speed=3.0)`. What is
    tuned is the block at as many of these points as the polynomial has terms. Where the polynomial
    would leave a parameter's bounds at another point, the parameter stays on the bound.

    Args:
        block: any other block. Its values, if any, are the first start.
        degree: of the polynomials, in all variables together.
        point: this loop's value of each variable.

    Attributes:
        points: of a tuned schedule, those that it interpolates, with a column for each variable.
        blocks: the tuned block at each of them.
        ranges: the least and the greatest design value of each variable.
    """

    blocks: tuple[Any, ...]
    degree: int = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    _point: Float[np.ndarray, " variables"] = eqx.field(repr=False)
    _nodes: Float[np.ndarray, "terms variables"] = eqx.field(repr=False)
    _box: Float[np.ndarray, "2 variables"] = eqx.field(repr=False)
    _weights: Float[np.ndarray, " terms"] = eqx.field(repr=False)  # of the nodes, at the point
    _bounds: Float[np.ndarray, "2 all"] = eqx.field(repr=False)  # of the block's parameters

    def __init__(self, block: Any, /, *, degree: int = 1, **point: Any) -> None:
        if not is_block(block) or isinstance(block, Scheduled):
            raise TypeError(f"Scheduled takes a block such as PID(), not {block!r}.")
        if not point:
            raise ValueError("Scheduled needs this loop's design point, as in speed=3.0.")
        self.blocks, self.degree = (block,), whole_number("degree", degree, 0)
        self.variables = tuple(sorted(point))
        self._point = self._located(point)
        self._nodes, self._box = np.zeros((0, len(point))), np.array([self._point] * 2)
        self._weights, self._bounds = np.ones(1), np.zeros((2, 0))

    @property
    def points(self) -> Float[np.ndarray, "terms variables"]:
        return np.asarray(self._nodes)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.variables, map(tuple, np.asarray(self._box).T.tolist()), strict=True))

    def at(self, *, extrapolate: bool = False, **point: Any) -> Any:
        """The plain block at a point. Outside the design points' range, only if `extrapolate`."""
        if not len(self._nodes):
            raise ValueError("This Scheduled block has no values until it is tuned.")
        located = self._located(point)
        for value, (name, (low, high)) in zip(located, self.ranges.items(), strict=True):
            slack = SAME * max(abs(low), abs(high))
            if not (extrapolate or low - slack <= value <= high + slack):
                raise ValueError(
                    f"{name} = {value:g} is outside the design points' range, {low:g} to {high:g}, "
                    "where nothing was shown. To go there all the same, pass extrapolate=True."
                )
        return jax.tree.map(limited_as, self.blocks[0], self._blend(self._weights_at(located)))

    def __call__(self) -> StateSpace:
        return system_of(self._blend(self._weights) if self._bounds.size else self.blocks[0])

    def _located(self, point: dict[str, Any]) -> Float[np.ndarray, " variables"]:
        if set(point) != set(self.variables):
            raise ValueError(f"The schedule's variables are {[*self.variables]}, not {[*point]}.")
        values = [np.asarray(as_real_array(name, point[name]), float) for name in self.variables]
        if wrong := [name for name, v in zip(self.variables, values, strict=True) if v.ndim]:
            raise ValueError(f"{wrong[0]} must be one number. Each loop gives its own.")
        return np.array(values)

    def _monomials(self, points: Float[np.ndarray, "k variables"]) -> Float[np.ndarray, "k terms"]:
        powers = itertools.product(range(self.degree + 1), repeat=len(self.variables))
        powers, (low, high) = np.array([p for p in powers if sum(p) <= self.degree]), self._box
        scaled = (2 * points - low - high) / np.where(high > low, high - low, 1.0)
        return (scaled[:, None] ** powers).prod(2)

    def _weights_at(self, point: Float[np.ndarray, " variables"]) -> Float[np.ndarray, " terms"]:
        """Lagrange's polynomials."""
        weights = np.linalg.solve(self._monomials(self._nodes).T, self._monomials(point[None])[0])
        return np.where(np.abs(weights - np.round(weights)) < SAME, np.round(weights), weights)

    def _blend(self, weights: Float[Any, " terms"]) -> Any:
        xp, end = namespace(self, weights), 0

        def blended(first: Any, *others: Any) -> Any:
            nonlocal end
            if not eqx.is_inexact_array(first):
                return first
            # From the first, so that an entry which is fixed keeps its value exactly.
            value = first + sum(w * (b - first) for w, b in zip(weights[1:], others, strict=True))
            start, end = end, end + np.size(first)
            low, high = (bound[start:end].reshape(np.shape(first)) for bound in self._bounds)
            if xp is np:
                return np.clip(value, low, high)
            # On a bound, or a rounding error beyond it, the parameter still has to be able to move.
            slack = SAME * sum(xp.abs(b) for b in (first, *others))
            return xp.where(value < low - slack, low, xp.where(value > high + slack, high, value))

        return jax.tree.map(blended, *self.blocks)

    def _spanning(self, others: Sequence["Scheduled"]) -> "Scheduled":
        """For the design points of these. A schedule that was tuned before keeps its nodes."""
        for other in others:
            if (other.variables, other.degree) != (self.variables, self.degree):
                raise ValueError(
                    f"It is scheduled with degree {self.degree} in {[*self.variables]}, but in "
                    f"another loop with degree {other.degree} in {[*other.variables]}."
                )
        points = np.unique([other._point for other in others], axis=0)
        covered = np.vstack([points, self._box]) if len(self._nodes) else points
        new = self._with(_box=np.array([covered.min(0), covered.max(0)]))
        if len(self._nodes):
            return new
        # Pivoting picks the points that tell the terms apart best, which are the outermost.
        _, R, order = scipy.linalg.qr(new._monomials(points).T, pivoting=True)  # pyright: ignore
        terms = len(R)
        if len(points) < terms or abs(R[terms - 1, terms - 1]) < SAME**0.5:
            raise ValueError(
                f"A polynomial of degree {self.degree} in {[*self.variables]} has {terms} terms, "
                f"which the loops' {len(points)} distinct design point{'s' * (len(points) > 1)} "
                "cannot settle. Lower the degree, or give tune a list of loops at more points."
            )
        return new._with(_nodes=points[np.sort(order[:terms])])

    def _as(self, span: "Scheduled") -> "Scheduled":
        """At its own point, but with the nodes of `span`."""
        blocks = self.blocks if len(self._nodes) else self.blocks * len(span._nodes)
        weights = span._weights_at(self._point)
        return self._with(blocks=blocks, _nodes=span._nodes, _box=span._box, _weights=weights)

    def _sizes(self) -> Sizes:
        return self.blocks[0]._sizes() if isinstance(self.blocks[0], Block) else (None, None)

    def _template(self, units: Units) -> "Scheduled":
        if not len(self._nodes):
            raise ValueError("Scheduled must itself be the part of an entry, in a list of Loops.")
        blocks = tuple(template_of(block, units) for block in self.blocks)
        # The bounds that a block sets itself can depend on its values, so all nodes count.
        slots: list[list[Slot]] = list(map(slots_of, blocks))
        lower = np.min(
            [np.where(gathered(s, "fixed"), -np.inf, gathered(s, "lower")) for s in slots], 0
        )
        upper = np.max(
            [np.where(gathered(s, "fixed"), np.inf, gathered(s, "upper")) for s in slots], 0
        )
        return self._with(blocks=blocks, _bounds=np.array([lower, upper]))

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        # The same at every point, since independent draws would rarely stabilise them all.
        return draw(self.blocks[0], units, rng, size) * len(self.blocks)
