"""Goals on where poles lie."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._diagrams.channel import Channel
from .._diagrams.diagram import Diagram, Link
from .._exact.closed_loop import ClosedLoop
from .._norms.objective import Reading
from .._systems.axis import as_complex
from .._systems.connect import namespace
from .._systems.modes import Modes, find_modes, variation
from .._systems.precision import EPS
from .._systems.state_space import StateSpace
from .goal import Estimate, Goal, Limits, Measure, flag, number

# The worst poles give a plane each, counting a conjugate pair once.
POLES = 3
# A bound on decay near zero is no unit for its excess; this share of the plant's speed is.
LEAST_RATE = 1e-2

MEASURES = "decay", "damping", "frequency"


def read_poles(system: StateSpace, measure: Any = 0, modes: Modes | None = None) -> Reading:
    """The worst poles by one of `MEASURES`, given by its index, signed so that less is better."""
    A, dt = jnp.asarray(system.A), system.dt
    if len(A) == 0:
        return Reading.of(jnp.full(1, -jnp.inf))
    finite = jnp.isfinite(A).all()
    if modes is None:
        modes = find_modes(jnp.where(finite, A, 0.0), dt)
    modes = jax.lax.stop_gradient(modes)
    # As in `axis.in_s`, a delay decays to rounding level in one step.
    z = jnp.where(jnp.abs(modes.poles) < EPS, EPS, modes.poles)
    s = jnp.log(z) / dt if dt else modes.poles
    speed = jnp.maximum(jnp.abs(s), EPS**2)
    turn = s.conj() / as_complex(speed)
    # A pole within its rounding error of the boundary is not known to decay.
    growth = jnp.where(modes.marginal, jnp.maximum(s.real, 0), s.real)
    values = jnp.stack([growth, turn.real, speed])[measure]
    # Each measure changes by Re(slope ds).
    rotation = (1 - as_complex(turn.real) * turn) / as_complex(speed)
    slopes = jnp.stack([jnp.ones_like(s), rotation, turn])[measure]
    values, worst = jax.lax.top_k(
        jnp.where(modes.poles.imag < 0, -jnp.inf, values), min(POLES, len(A))
    )
    left = (slopes / (z * dt) if dt else slopes)[worst, None] * modes.left[worst]
    gradients = (left[:, :, None] * modes.right.T[worst, None, :]).real
    return Reading.of(jnp.where(finite, values, jnp.inf) + jnp.tensordot(gradients, variation(A)))


class WorstPoles(Measure):
    measure: Int[np.ndarray, ""] = eqx.field(converter=np.asarray)  # an index into `MEASURES`
    limit: Any = eqx.field(converter=np.float64, default=0.0)  # that 1 is to stand for, if any

    def _scaled(self, values: Any) -> Any:
        """Decay and damping are negative, and more of them is better."""
        where, limit = namespace(values).where, self.limit
        inverse = where(values < 0, limit / where(values < 0, values, 1.0), np.inf)
        scaled = where(limit < 0, inverse, values / where(limit > 0, limit, 1.0))
        return where(values > -np.inf, scaled, values)

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return Reading.of(self._scaled(read_poles(system, self.measure).pieces))

    def estimate(self, loop: ClosedLoop) -> Estimate:
        if MEASURES[self.measure] == "decay":
            return Estimate(float(self._scaled(np.float64(loop.abscissa()))))
        speeds = np.maximum(np.abs(poles := loop.rational.poles), EPS**2)
        values = speeds if MEASURES[self.measure] == "frequency" else poles.real / speeds
        return Estimate(float(self._scaled(values.max(initial=-np.inf))))


class PoleLimit(Goal):
    measure: str = eqx.field(static=True)
    limit: Any

    def __init__(self, measure: str, limit: Any, soft: bool, *common: Any) -> None:
        self._set(None if soft else limit, *common)
        self.measure, self.limit = measure, limit

    @property
    def _as_it_is(self) -> bool:
        return self.measure == "frequency" or self.bound is None

    @property
    def _relation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return "<=" if self._as_it_is else ">="

    def _ends(self, diagram: Diagram) -> Link:
        if not self.opened:
            return diagram.default
        looped = diagram.on_loops(self._cut(diagram))
        if not looped:
            raise ValueError(f"{self._label()}: no loop is left closed.")
        return Link(looped, looped)

    def _check(self, diagram: Diagram, channel: Channel, system: StateSpace) -> None:
        looped = diagram.on_loops(self._cut(diagram)) if channel.times.any() else []
        if self.measure != "decay" and channel.times.any():
            signals = [i for i in diagram.delays.outputs if i in looped] or diagram.delays.outputs
            raise ValueError(
                f"{self._label()} cannot be judged with the Delay at {diagram.named(signals)}. In "
                "a loop, a delay gives poles without end, ever faster and less damped. Use "
                "min_decay, Margins or StepResponse."
            )

    def _measure(self) -> Measure:
        return WorstPoles(MEASURES.index(self.measure), self.limit if self.bound is None else 0)

    def _quantity(self) -> str:
        return self.measure

    def _description(self) -> str:
        return f"Poles: {self.measure}"

    def _unit(self, speed: float) -> float:
        least = LEAST_RATE * speed if self.measure == "decay" else 0.0
        return max(abs(float(self.bound)), least)

    def _shown(self, value: float) -> float:
        return value if self._as_it_is else 0.0 - value


def pole_bounds(min_decay: Any, min_damping: Any, max_frequency: Any) -> dict[str, Any]:
    """For each of `MEASURES` that is limited, signed as `read_poles` signs it."""
    limits = {
        "decay": (-1, number("min_decay", min_decay)),
        "damping": (-1, number("min_damping", min_damping, 0, 1)),
        "frequency": (1, number("max_frequency", max_frequency, 0)),
    }
    bounds = {name: sign * limit for name, (sign, limit) in limits.items() if limit is not None}
    if not bounds:
        raise ValueError("Poles needs min_decay, min_damping or max_frequency.")
    if min_decay is not None and min_decay < 0:
        raise ValueError(f"min_decay must not be negative, but is {min_decay}.")
    return bounds


class Poles(Limits):
    """A region for the poles of the closed loop: a hard goal, unless `soft`.

    A discrete pole z is judged as s = log(z) / dt. Poles that no controller moves count too, such
    as those of weights built into the plant.

    Args:
        min_decay: the least -Re(s).
        min_damping: the least -Re(s) / |s|.
        max_frequency: the largest |s|.
        soft: make each limit a soft goal: the ratio to the value reached that is 1 at the limit.
        plants, name, opened: as for `Hinf`. With openings, the poles are those of the loops that
            stay closed.
    """

    def __init__(
        self,
        *,
        min_decay: float | None = None,
        min_damping: float | None = None,
        max_frequency: float | None = None,
        soft: bool = False,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        bounds = pole_bounds(min_decay, min_damping, max_frequency).items()
        if flag("soft", soft) and min_decay == 0:
            raise ValueError("Soft Poles are measured against min_decay, so it must not be 0.")
        self._limits = [PoleLimit(*pair, soft, plants, name, opened) for pair in bounds]
