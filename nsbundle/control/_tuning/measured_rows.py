"""Rows (see `rows.py`) for a loop with measured parts: a goal, or stability, as one program.

A program evaluates the loop on a whole grid of frequencies. For a peak or for stability, it then
differentiates only at the few worst points. The grid also has points between and beyond the
measured frequencies, so that the solver gains nothing by moving a peak there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._blocks.block import system_of
from .._blocks.parameters import Layout
from .._diagrams.channel import Channel
from .._goals.goal import Measure
from .._goals.norms import Peak
from .._goals.scalings import Scaling
from .._measured import nyquist
from .._measured.sweeps import (
    SEEN,
    Grid,
    Groups,
    Stack,
    closed,
    groups_of,
    plant_of,
    points_of,
    response_of,
    spans_of,
)
from .._norms.objective import PEAKS, Reading
from .._norms.response import largest_singular_value
from .._systems.state_space import StateSpace
from .rows import Closing, Programs, summary_of


class _Sweep(NamedTuple):
    points: Complex[Any, " k"]
    plant: Stack
    counts: Float[Any, " k"]  # each point's weight in the H2 integral; 0 for padding


class _Controller(eqx.Module):
    closing: Closing
    groups: Groups = eqx.field(static=True)

    def whole(self, values: Array) -> StateSpace:
        return system_of(self.closing.layout.block(values))

    def __call__(self, values: Array, points: Array) -> tuple[Stack, Array]:
        return response_of(self.closing.view.kept(self.whole(values)), self.groups, points)


@dataclasses.dataclass(frozen=True)
class MeasuredRow:
    """`program(*fixed, asked)` returns the same vector as a `Row`'s three programs together."""

    closing: Closing
    program: Any
    fixed: tuple

    @classmethod
    def of(
        cls,
        channel: Channel,
        layout: Layout,
        example: StateSpace,
        measure: Measure | None,
        scaling: Scaling | None,
        speed: float,
    ) -> "MeasuredRow":
        """Without a `measure`, the row checks stability. `speed` scales its value to a rate."""
        grid, view = Grid.of(channel), nyquist.rational_part(channel)
        closing, w = Closing(layout, view, scaling), grid.w
        controller = _Controller(closing, groups_of(view.kept(example)))
        if measure is None:
            stated = sum(part.unstable_poles for part in channel.measured_in_use)
            numbers = np.array([grid.low, stated, speed])
            contour = grid.padded(nyquist.Contour.of(channel, grid))
            return cls(closing, _stability, (controller, contour, numbers))
        seen = (w >= grid.low / SEEN) & (w <= grid.high * SEEN)
        if isinstance(measure, Peak):
            seen &= (w >= max(grid.low, measure.band[0])) & (w <= measure.band[1])
        grid = grid._replace(w=(w := w[seen]))
        parts = points_of(w, channel.dt), plant_of(channel, w, grid.high), spans_of(w, channel.dt)
        sweep = grid.padded(_Sweep(*parts))
        sweep.counts[len(w) :] = 0
        return cls(closing, _peak if isinstance(measure, Peak) else _energy, (controller, sweep))

    def compiled(self, programs: Programs) -> Callable[[np.ndarray], Array]:
        return programs.of(self.program, *self.fixed)


def _given(pieces: Array, slopes: Array) -> Array:
    reading = Reading.of(jnp.where(jnp.isnan(pieces), jnp.inf, pieces))
    return jnp.append(summary_of(reading, reading.pieces), slopes)


def _with_slopes(fn: Any, values: Array) -> tuple[Array, Array]:
    slopes, pieces = jax.jacfwd(lambda values: (fn(values),) * 2, has_aux=True)(values)
    return pieces, slopes


def _summits(heights: Float[Array, " k"], count: int) -> Int[Array, " count"]:
    """The indices of the highest local maxima. If there are too few, the highest is repeated."""
    heights = jnp.where(jnp.isnan(heights), jnp.inf, heights)
    padded, places = jnp.pad(heights, 1, constant_values=-jnp.inf), []
    left = jnp.where((heights > padded[:-2]) & (heights >= padded[2:]), heights, -jnp.inf)
    for _ in range(count):
        place = jnp.argmax(left)
        places.append(jnp.where(left[place] > -jnp.inf, place, places[0]) if places else place)
        left = left.at[place].set(-jnp.inf)
    return jnp.stack(places)


def _loop(controller: _Controller, sweep: _Sweep, values: Array) -> Stack:
    T = closed(sweep.plant, controller(values, sweep.points)[0])[0]
    if (scaling := controller.closing.scaling) is not None:
        theta = jnp.append(values[controller.closing.layout.size :], 0.0)
        factors = jnp.exp(theta[scaling.outputs][:, None] - theta[scaling.inputs][None])
        T = T * factors.astype(complex)[..., None]
    return T


def _peak(controller: _Controller, sweep: _Sweep, asked: Array) -> Array:
    values = asked[:-2]
    gains = largest_singular_value(jnp.moveaxis(_loop(controller, sweep, values), -1, 0))
    # A step can move a peak to a neighbouring point, so the higher neighbour gives a plane too.
    places, around = _summits(gains, PEAKS), jnp.pad(gains, 1)
    beside = jnp.where(around[places] > around[places + 2], places - 1, places + 1)
    places = jnp.clip(jnp.append(places, beside), 0, len(gains) - 1)
    few = jax.tree.map(lambda array: array[..., places], sweep)

    def pieces(values: Array) -> Array:
        T = jnp.moveaxis(_loop(controller, few, values), -1, 0)
        U, _, Vh = jnp.linalg.svd(jax.lax.stop_gradient(jnp.nan_to_num(T)), full_matrices=False)
        return (U[:, :, :1].conj() * T * Vh[:, :1].conj()).real.sum((1, 2))

    return _given(*_with_slopes(pieces, values))


def _energy(controller: _Controller, sweep: _Sweep, asked: Array) -> Array:
    def norm(values: Array) -> Array:
        T = _loop(controller, sweep, values)
        return jnp.sqrt((T.real**2 + T.imag**2).sum((0, 1)) @ sweep.counts)

    value, slope = jax.value_and_grad(norm)(asked[:-2])
    return _given(value[None], slope)


def _stability(
    controller: _Controller, contour: nyquist.Contour, numbers: Array, asked: Array
) -> Array:
    """A stand-in for the real parts of the slowest poles, which measured data do not give.

    Each piece is speed * (ratio - 1) at one of the worst frequencies, where a ratio below 1 means
    that both tests of `nyquist.py` pass. All pieces are infinite if any pole counts as unstable.
    """
    (low, stated, speed), values = numbers, asked[:-2]
    rational = controller.closing.view.close(controller.whole(values))
    poles, calm = nyquist.slow_poles(rational, low)

    def followed(contour: nyquist.Contour, values: Array) -> tuple[Array, Array]:
        found, doubts = nyquist.traced_out(contour, *controller(values, contour.points))
        return nyquist.changes_of(found, contour.points, calm), doubts

    def margins(contour: nyquist.Contour, changes: Array, doubts: Array) -> Array:
        steps = jnp.sqrt(changes.real**2 + changes.imag**2 + 1e-300) / contour.allowed[1:]
        return jnp.maximum(steps, jnp.maximum(doubts[1:], doubts[:-1]))

    changes, doubts = followed(contour, values)
    end = contour.points[-1]
    count = nyquist.unstable_poles(changes, end, poles, calm, rational.dt, stated)
    places = _summits(margins(contour, changes, doubts), PEAKS)
    few = jax.tree.map(lambda a: a[..., jnp.stack([places, places + 1], 1).ravel()], contour)
    pieces, slopes = _with_slopes(lambda values: margins(few, *followed(few, values))[::2], values)
    return _given(jnp.where(count == 0, speed * (pieces - 1), jnp.inf), speed * slopes)
