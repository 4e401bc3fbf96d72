"""A *row* is one goal on one model, evaluated by three compiled programs.

The first closes the loop. The second, the *measure*, computes the goal's quantity and its gradients
in the closed loop's matrices. The third pulls those back to the parameters, by the chain rule.

The measure is by far the largest program. It sees only a closed loop, padded to a standard size
with *idle* states and signals that do not affect the response. So one compiled measure serves every
goal of its kind, in this design and in later ones.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._interop.told import Planes
from ..._objectives.lifting import as_it_is_now
from ..._runtime.arrays import on_device
from ..._runtime.cache import form_of
from ..._runtime.compile import program
from .._blocks.block import system_of
from .._blocks.parameters import Layout
from .._diagrams.view import View
from .._goals.goal import Measure
from .._goals.poles import read_poles
from .._goals.scalings import Scaling
from .._norms.objective import Reading, linearise
from .._systems.connect import matrices, transposed
from .._systems.plant import with_more_states
from .._systems.state_space import StateSpace, assembled
from .posing.arguments import has_foreign_code

# States are padded to a multiple of STATES, and a norm's longer side to a multiple of SIGNALS.
STATES, SIGNALS = 8, 4
# A loop of n states is padded to the size of a larger one with up to GROWTH * n + SPARE_STATES.
# Beyond that, the time lost in each evaluation outweighs the time saved in compiling.
GROWTH, SPARE_STATES = 1.5, 20
# Up to this size, closing a loop is so cheap that optimising its machine code would not pay.
FEW_STATES = 32

Joined = Float[Array, "rows columns"]  # a system as the one matrix [[A, B], [C, D]]


class Size(NamedTuple):
    states: int
    outputs: int
    inputs: int


class Closing(eqx.Module):
    """The closed loop as a function of all parameters: the blocks', and then the scalings'."""

    layout: Layout
    view: View
    scaling: Scaling | None
    transpose: bool = eqx.field(static=True, default=False)
    signals: tuple[int, int] | None = eqx.field(static=True, default=None)  # to pad to

    def __call__(self, values: Float[Array, " all"]) -> Joined:
        loop = self.view.close(system_of(self.layout.block(values)))
        if self.scaling is not None:
            loop = self.scaling.applied(loop, values[self.layout.size :])
        A, B, C, D = matrices(transposed(loop) if self.transpose else loop, jnp)
        more = np.subtract(self.signals or D.shape, D.shape)
        return jnp.pad(jnp.block([[A, B], [C, D]]), [(0, count) for count in more])


@dataclasses.dataclass(frozen=True)
class Row:
    """One goal on one model. `order` is the controller's; `padded` allows adding idle states."""

    closing: Closing
    measure: Measure
    order: int
    padded: bool

    @property
    def size(self) -> Size:
        """The closed loop's size. Transposing keeps a norm, so its longer side is the outputs."""
        view, scaling = self.closing.view, self.closing.scaling
        states = view.states_with(self.order) + (scaling.states if scaling else 0)
        shape = sorted(view.shape, reverse=True) if self.measure.is_norm else view.shape
        return Size(states, *(self.closing.signals or shape))

    def grown(self, size: Size, idle: float) -> "Row":
        view = self.closing.view
        plant = with_more_states(view.plant, size.states - self.size.states, idle)
        closing = dataclasses.replace(
            self.closing,
            view=dataclasses.replace(view, plant=plant),
            transpose=view.shape != self.size[1:],
            signals=size[1:],
        )
        return dataclasses.replace(self, closing=closing)

    def compiled(self, programs: "Programs") -> Callable[[np.ndarray], Array]:
        light = self.size.states <= FEW_STATES
        close, pull_back = (
            programs.of(fn, self.closing, light=light) for fn in (_closed, _pulled_back)
        )
        dt = self.closing.view.plant.system.dt
        measure = programs.of(_measured, self.measure, self.size.states, dt)
        return lambda asked: pull_back(asked, *measure(*close(asked)))


def in_few_sizes(rows: dict[Any, Row], idle: float) -> dict[Any, Row]:
    """The rows, padded to a few common sizes so that those of one kind share a compiled measure."""
    groups: list[list[Any]] = []
    for key in sorted((k for k in rows if rows[k].padded), key=lambda k: -rows[k].size.states):
        group = next((g for g in groups if _fits(rows[key], rows[g[0]])), None)
        groups.append([key]) if group is None else group.append(key)
    grown = dict(rows)
    for group in groups:
        states, outputs, inputs = np.max([rows[key].size for key in group], axis=0).tolist()
        outputs += -outputs % SIGNALS if rows[group[0]].measure.is_norm else 0
        size = Size(states + -states % STATES, outputs, inputs)
        grown |= {key: rows[key].grown(size, idle) for key in group}
    return grown


def _fits(row: Row, larger: Row) -> bool:
    return (
        form_of(row.measure) == form_of(larger.measure)
        and (row.measure.is_norm or row.size[1:] == larger.size[1:])
        and larger.size.states <= GROWTH * row.size.states + SPARE_STATES
    )


# Passing an array to or from a program costs as much as a hundred operations inside it. So a row
# takes a single vector, `asked`, and returns a single vector. `asked` holds the parameters, then
# the value above which the measure may stop early, and then the flag `certify`.


def _closed(closing: Closing, asked: Array) -> tuple[Joined, Array]:
    return closing(asked[:-2]), asked[-2:]


def _measured(
    measure: Measure, states: int, dt: float, loop: Joined, options: Float[Array, " 2"]
) -> tuple[Array, Float[Array, "k rows columns"]]:

    def system(M: Joined) -> StateSpace:
        n = states
        return assembled(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], dt)

    found, slopes = linearise(lambda M: measure.read(system(M), options[0], options[1] > 0), loop)
    pieces = found.pieces
    if found.modes is not None:
        # The measure has found the poles anyway. They are differentiated separately, so that a NaN
        # in one gradient stays out of the others.
        poles, rates = linearise(lambda M: read_poles(system(M), modes=found.modes), loop)
        pieces, slopes = jnp.concatenate([pieces, poles.pieces]), jnp.concatenate([slopes, rates])
    return summary_of(found, pieces), slopes


def summary_of(found: Reading, pieces: Array) -> Array:
    """The vector that `Found.of` unpacks, less the slopes. `pieces` may end with those of poles."""
    numbers = found.upper, found.stopped_early, found.eigensolves, len(found.pieces), len(pieces)
    head = jnp.stack([jnp.asarray(number, float) for number in numbers])
    return jnp.concatenate([head, pieces, found.frequencies, found.gains])


def _pulled_back(closing: Closing, asked: Array, summary: Array, slopes: Array) -> Array:
    return jnp.append(summary, jax.vmap(jax.vjp(closing, asked[:-2])[1])(slopes)[0])


class Found(NamedTuple):
    """A row's result, unpacked into NumPy. Slopes are with respect to all parameters."""

    pieces: Planes
    poles: Planes  # the real parts of the slowest poles, if the measure finds them
    upper: float
    stopped_early: bool
    eigensolves: int
    frequencies: Float[np.ndarray, " peaks"]
    gains: Float[np.ndarray, " peaks"]

    @classmethod
    def of(cls, given: Array, parameters: int) -> "Found":
        vector = np.asarray(given)
        upper, early, eigensolves, own, count = vector[:5].tolist()
        own, count = int(own), int(count)
        heights, end = vector[5 : 5 + count], len(vector) - count * parameters
        slopes, peaks = vector[end:].reshape(count, parameters), vector[5 + count : end]
        planes = Planes(heights[:own], slopes[:own]), Planes(heights[own:], slopes[own:])
        return cls(*planes, upper, early > 0, int(eigensolves), *peaks.reshape(2, len(peaks) // 2))


class Programs:
    """Compiled code, for one call of `tune`."""

    def __init__(self) -> None:
        self._traced: dict[Hashable, Callable[..., Any]] = {}

    def of(self, fn: Callable[..., Any], *fixed: Any, light: bool = False) -> Callable[..., Any]:
        """`fn` compiled, with its first arguments `fixed`.

        The library's own code is traced once and kept. A user's code may read state that has
        changed since, so each call of `tune` traces it again, and compiles it if the trace is new.
        """
        fixed = on_device(fixed)
        if not has_foreign_code(fixed):
            return program(fn, fixed, light=light)
        (arrays, rest), key = eqx.partition(fixed, eqx.is_array), (fn, form_of(fixed))
        leaves, structure = jax.tree.flatten(arrays)

        def whole(leaves: list[Array], *more: Any) -> Any:
            return fn(*eqx.combine(structure.unflatten(leaves), rest), *more)

        def call(*more: Any) -> Any:
            if (own := (*key, *map(np.shape, more))) not in self._traced:
                self._traced[own] = as_it_is_now(whole, leaves, *more)
            return self._traced[own](leaves, *more)

        return call
