"""What the loop asks of a model of the objective. It never asks which one it has."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Flag, Scalar, Vector, replace
from ..flatness import FlatSearch
from ..oracle import Sample, Structure
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from .violation import Violation

Rows = Float[Array, "rows n"]


class Event(eqx.Module):
    """What became of the point `x + step`, for a centre x. If no flag is set, it is ignored."""

    point: Vector
    step: Vector
    moved: Flag  # It is the new centre.
    rejected: Flag  # It is a null step, and gives cutting planes.
    probed: Flag  # It is next to the centre, and its slopes replace those taken there.


class View(eqx.Module):
    """How to turn the stored tangents into a model.

    Normally they are downshifted by (26.6). While a stop is checked, locality is enforced
    directly instead: tangents from beyond `radius` are left out.
    """

    checking: Flag
    radius: Scalar
    slack: Scalar  # While checking, linearisation errors up to this count as zero...
    overshoot: Scalar  # ...and tangents may lie this much above f.
    noise: Scalar  # The error in values, which is no evidence of concavity.
    least_downshift: Scalar
    adaptive: bool = eqx.field(static=True)

    def of_violation(self, weight: Scalar) -> "View":
        """The view of a violation that enters the merit multiplied by `weight`.

        It may not overshoot: tangents to h and -h at two points could cancel any slope.
        """
        names = ("slack", "noise", "least_downshift")
        view = replace(self, **{name: getattr(self, name) / weight for name in names})
        return replace(view, overshoot=view.slack)


@dataclasses.dataclass(frozen=True)
class CheckPlan:
    """What a model needs of the check of a stop."""

    probes: int  # From how many probes, on opposite sides of the centre, it has to pass.
    futile: int  # How many of its trials may bring nothing new...
    steps: int  # ...and how many it may make in all.


class AbstractLocalModel(abc.ABC):
    """φ(x + step, x) - f(x) of 26.3.1: a convex function of the step from one centre."""

    @abc.abstractmethod
    def decrease(self, step: Vector) -> Scalar:
        """The decrease that it predicts."""

    @abc.abstractmethod
    def decrease_again(self, trial: Trial) -> Scalar:
        """The same for the full step of the trial that has just been rejected."""

    @abc.abstractmethod
    def solve(
        self, program: Program, violation: Violation | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        """Solve the tangent program, from the bounds' multipliers `forces`.

        Returns the step, the multipliers, and the most that the first-order model can fall.
        """

    @abc.abstractmethod
    def aggregate(self, weights: Any) -> Aggregate:
        """The aggregate plane for its multipliers."""


class AbstractModel(eqx.Module):
    """What is kept of the objective from one evaluation to the next.

    Attributes:
        knows_kinks: Whether the kinks are in the model before any trial has met them. A secant is
            then free of their jumps, and a null step has no plane to add.
    """

    knows_kinks: ClassVar[bool]

    @property
    @abc.abstractmethod
    def weights(self) -> Any:
        """The multipliers of the last tangent program."""

    @abc.abstractmethod
    def with_weights(self, weights: Any) -> Self:
        """With new multipliers."""

    @abc.abstractmethod
    def absorb(self, structure: Structure, sample: Sample, event: Event) -> Self:
        """Step 7 after a null step, and step 3 after a serious one."""

    @abc.abstractmethod
    def forget(self, condition: Flag) -> Self:
        """Without what earlier samples showed, if `condition` holds."""

    @abc.abstractmethod
    def at(self, structure: Structure, x: Vector, view: View) -> tuple[Self, AbstractLocalModel]:
        """Itself with the downshift that it uses at the centre `x`, and the model there."""

    @abc.abstractmethod
    def gradient_change(
        self, structure: Structure, point: Vector, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        """What Q learns from: the change in gradient from the centre, of `slope`, to `point`."""

    @abc.abstractmethod
    def slopes_after(self, structure: Structure, x: Vector, steps: Rows) -> Rows:
        """Slopes that it knows f to have around the centre `x`, as far away as these `steps`."""

    @abc.abstractmethod
    def check_plan(self, structure: Structure, constrained: bool) -> CheckPlan:
        """How a stop is to be checked."""

    def searched(
        self, structure: Structure, x: Vector, search: FlatSearch, length: Scalar
    ) -> FlatSearch | None:
        """The search at its end, by steps of this `length`, if it knows slopes without samples."""
        return None

    def simplified(self, condition: Flag) -> tuple[Self, Flag]:
        """One that assumes less, if `condition` holds and there is one; and whether it is new."""
        return self, jnp.array(False)

    def zeros(self, structure: Structure, x: Vector) -> Bool[Array, " n"] | None:
        """The variables that a kink of their own holds at zero, or None if none can be."""
        return None

    @property
    def active_planes(self) -> Array | int:
        """How many cutting planes shaped the last step."""
        return 0

    @property
    def piece_weights(self) -> Any:
        """The multipliers of the known pieces, or None if they do not describe all of f."""
        return None

    @property
    def cutting_planes(self) -> Any:
        """The `Bundle` of tangents to f, or None."""
        return None
