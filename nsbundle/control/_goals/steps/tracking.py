"""The goal of following a reference model's step."""

from typing import Any

import numpy as np

from ..._diagrams.channel import Channel
from ..._diagrams.parts import Delay
from ..._diagrams.sampling import delayed_at_period
from ..._exact.frequency import energy
from ..._systems.axis import in_s
from ..._systems.connect import beside, diagonal, matrices, series, static_gain
from ..._systems.conversion.libraries import system_or_gain
from ..._systems.state_space import StateSpace, Timebase
from ..._systems.weighting.weight import Weight
from ..goal import Measure, OnChannel, number
from ..norms import Energy

# The step fades at this share of the reference's slowest decay rate.
FADING = 1e-3


class StepTracking(OnChannel):
    """The gap between the step responses of the closed loop and of a reference model.

    The value is `|y - y_ref| / |y_ref(inf) - y_ref|` in the 2-norm over time, so 0.1 is a gap of
    10% of the reference's transient. To keep it finite under a steady error, the step fades a
    thousand times more slowly than the reference settles.

    Args:
        reference: a stable system, which may be in a `Delay`. A scalar one applies to each input
            and its output. A continuous one is sampled to suit a sampled plant.
        inputs, outputs, bound, plants, name, opened: as for `Hinf`.
    """

    reference: StateSpace
    _delay: Any  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        reference: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_ends(inputs, outputs)
        self._delay = np.float64(reference.time if isinstance(reference, Delay) else 0)
        reference = reference.G if isinstance(reference, Delay) else reference
        self.reference = system_or_gain("reference", reference)
        # Without a timebase, the plant decides what stable means.
        if self._timebase() is not None or not len(self.reference.A):
            _fading_step(self.reference)

    def _timebase(self) -> Timebase:
        return self.reference._timebase

    def _displayed(self, channel: Channel) -> Channel:
        return channel

    def _shaped(self, channel: Channel) -> Channel:
        (outputs, inputs), dt, given = channel.sizes, channel.dt, self.reference
        delay = 0.0 if dt else float(self._delay)
        given = delayed_at_period("reference", given, float(self._delay) - delay, dt)
        reference = Weight.of(given).fitted("reference", inputs, dt).proper
        if reference.D.shape != channel.sizes:
            raise ValueError(
                f"The reference has {reference.D.shape} outputs and inputs, but the closed loop "
                f"has {channel.sizes}. Choose StepTracking's inputs and outputs."
            )
        minus = static_gain(np.kron([1, -1], np.eye(outputs)), dt)
        gap = Weight.of(series(beside(reference, before=outputs), minus))
        step = _fading_step(given, inputs / given.D.shape[1], delay)
        both = channel.with_inputs_as_outputs(delay)
        return both.weighted(gap).driven_by(diagonal([step] * inputs, dt))

    def _measure(self) -> Measure:
        return Energy()


def _fading_step(reference: StateSpace, copies: float = 1, delay: float = 0) -> StateSpace:
    """A first-order system whose impulse response is the slowly fading step, normalised.

    The step is divided by the 2-norm of the reference's transient, taken over `copies` channels.
    """
    (A, B, C, D), dt = matrices(reference, np), reference.dt
    if np.any((poles := in_s(np.linalg.eigvals(A), dt)).real >= 0):
        raise ValueError("reference must be stable.")
    # The transient is the impulse response of (A, B, C) with this B; in discrete time, one sample
    # earlier.
    B = np.linalg.solve(A - np.eye(len(A)) * bool(dt), B)
    if not (transient := energy(StateSpace(A, B, C, dt=dt))) > 0:
        raise ValueError("reference must have a transient, as 1 / (tau s + 1) has.")
    transient += delay * np.sum((D - C @ B) ** 2)
    rate = FADING * poles.real.max()
    return StateSpace(np.exp(rate * dt) if dt else rate, (copies * transient) ** -0.5, 1.0, dt=dt)
