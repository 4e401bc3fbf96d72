"""Goals on the step response. Each holds for all time, and for the true delays."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ..._diagrams.channel import Channel
from ..._diagrams.diagram import Diagram
from ..._systems.state_space import StateSpace
from ..goal import Goal, Limits, Measure, OnChannel, flag, number
from .measures import INTEGRALS, Excursion, FinalError, Integral, OfStep, Rise, final_values

# By default, a response has settled within this share of its final value, or else of its peak.
SETTLED = 0.02
# A response tends to its final value, so its overshoot is never below 0. A bound of exactly 0 could
# therefore never be met with a margin.
LEAST_OVERSHOOT = 1e-5


class StepPeak(OnChannel):
    """The largest absolute value that any output takes, at any time, after a unit step in an input.

    With a `bound` on a control, it is an actuator's limit. The arguments are as for `Hinf`.
    """

    def __init__(
        self,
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

    def _measure(self) -> Measure:
        return Excursion(both=1, whole=1, every=True)


class StepIntegral(OnChannel):
    """The integral over all time of a step's distance e from its final value.

    A steady error costs nothing. So use a block with an integrator, or limit the final value.

    With several inputs or outputs, it is the sum over all pairs. In a sampled loop, it is the sum
    over the samples, times the period.

    Args:
        kind: "iae" for |e|, "itae" for t |e|, or "ise" for e².
        inputs, outputs, bound, plants, name, opened: as for `Hinf`.
    """

    kind: str = eqx.field(static=True)

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        kind: str = "iae",
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        if not isinstance(kind, str) or kind.lower() not in INTEGRALS:
            raise ValueError(f"The kind of a StepIntegral is one of {[*INTEGRALS]}, not {kind!r}.")
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_ends(inputs, outputs)
        self.kind = kind.lower()

    def _measure(self) -> Measure:
        return Integral(powers=np.array(INTEGRALS[self.kind], float))

    def _description(self) -> str:
        return f"{self._between('StepIntegral')}: {self.kind.upper()}"


class StepLimit(OnChannel):
    """One limit of a `StepResponse`, as a goal. Its measure may be at most `most`."""

    quantity: str = eqx.field(static=True)
    measure: OfStep
    most: Any
    aimed: bool = eqx.field(static=True)  # whether the `StepResponse` also has a `final_value`

    _knee: ClassVar[float] = 1e-3  # A soft limit is met at 1, and its value may fall to 0.

    def __init__(self, limit: tuple, soft: bool, aimed: bool, ends: tuple, *common: Any) -> None:
        self.quantity, measure, most = limit
        self.most, self.aimed = np.asarray(most, float), aimed
        self._set(None if soft else self.most, *common)
        self._set_ends(*ends)
        shown = {"band": 0.0} if isinstance(measure, Excursion) else {}
        self.measure = dataclasses.replace(measure, scale=most, **shown) if soft else measure

    def _measure(self) -> Measure:
        return self.measure

    def _check(self, diagram: Diagram, channel: Channel, system: StateSpace) -> None:
        super()._check(diagram, channel, system)
        if self.quantity not in ("overshoot", "rise time"):
            return
        if system.D.shape != channel.sizes:  # A weight with integrators is yet to be applied.
            return
        if np.linalg.matrix_rank(system.A - np.eye(len(system.A)) * bool(system.dt)) < len(
            system.A
        ):
            return  # An integrator that no controller moves gets its own message elsewhere.
        if not final_values(system).all():
            raise ValueError(
                f"{self._label()}: the final value is zero, and this limit is measured against it. "
                "For a response that dies away, use settling_time, StepPeak or StepIntegral. "
                "Check too that inputs come first."
            )

    def _quantity(self) -> str:
        return self.quantity

    def _description(self) -> str:
        return f"{self._between('StepResponse')}: {self.quantity}"

    def _unit(self, speed: float) -> float:
        return max(float(self.most), SETTLED * (self.quantity == "overshoot"))

    def _shown_bound(self) -> float | None:
        return self.bound and float(getattr(self.measure, "start", 0) or self.bound)


class StepResponse(Limits):
    """Limits on the step response, each a row of the design's table. They are hard unless `soft`.

    With as many outputs as inputs, each input is stepped and its own output judged. Otherwise
    every pair of an input and an output is judged. A settling time with `within` always judges
    every pair.

    Args:
        inputs, outputs: as for `Hinf`.
        overshoot: the largest allowed, as a fraction of the final value. 0 is read as 1e-5.
        settling_time: from then on, the response stays in a band around its final value.
        rise_time: the longest time from 10% to 90% of the final value.
        final_value: the response ends in the band around this.
        within: the band's half-width, in the output's units. By default 2% of the final value, or
            of the response's peak if it returns to zero.
        soft: make each limit a soft goal, scaled so that 1 just meets it. For the settling time,
            the value is the largest error from then on, divided by the band's half-width.
        plants, name, opened: as for `Hinf`.
    """

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        overshoot: float | None = None,
        settling_time: float | None = None,
        rise_time: float | None = None,
        final_value: float | None = None,
        within: float | None = None,
        soft: bool = False,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        most, time = number("overshoot", overshoot), number("settling_time", settling_time, 0)
        rise, final = number("rise_time", rise_time, 0), number("final_value", final_value)
        band, limits = number("within", within, 0), []
        if most is not None:
            if not 0 <= most <= 1:
                raise ValueError(
                    "overshoot is a fraction, as 0.05 for 5%. It must not be negative or above 1, "
                    f"but is {overshoot}."
                )
            limits.append(("overshoot", Excursion(relative=1), max(most, LEAST_OVERSHOOT)))
        if time is not None:
            kind = {"relative": band is None, "every": band is not None, "band": band or SETTLED}
            limits.append(("settling time", Excursion(start=time, both=1, **kind), kind["band"]))
        if rise is not None:
            limits.append(("rise time", Rise(), rise))
        if final is not None:
            if not (final or band):
                raise ValueError("StepResponse with final_value=0 needs a band, as within=0.01.")
            limits.append(("final error", FinalError(target=final), band or SETTLED * abs(final)))
        if band is not None and time is None and final is None:
            raise ValueError("The within of a StepResponse needs settling_time or final_value.")
        if not limits:
            raise ValueError(
                "StepResponse needs overshoot, settling_time, rise_time or final_value."
            )
        shared = flag("soft", soft), final is not None, (inputs, outputs), plants, name, opened
        parts: list[Goal] = [StepLimit(limit, *shared) for limit in limits]
        self._limits = parts
