"""What the loop asks of a model of the objective. It never asks which one it has."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._atoms.pieces import Pieces
from ...._runtime.arrays import Flag, Scalar, Vector, replace
from ...oracle import Sample, Structure
from ..scaling.basis import Basis
from ..tangent.cuts import Cuts
from ..tangent.program import Aggregate, Multipliers, Program, Trial

Rows = Float[Array, "rows n"]


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a model that holds atoms needs beside its samples: their code, and the basis."""

    pieces: Pieces | None
    basis: Basis

    @classmethod
    def of(cls, structure: Structure, basis: Basis) -> "Setting":
        """In this `basis`."""
        return cls(structure.pieces, basis)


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
    variation: Scalar  # Of f around the centre.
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
    steps: int  # How many trials it may make.


class AbstractLocalModel(abc.ABC):
    """φ(x + step, x) - f(x) of 26.3.1: a convex function of the step from one centre."""

    @abc.abstractmethod
    def decrease(self, step: Vector) -> Scalar:
        """The decrease that it predicts."""

    @abc.abstractmethod
    def solve(
        self, program: Program, violation: Cuts | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        """Solve the tangent program, from the bounds' multipliers `forces`.

        Returns the step, the multipliers, and the most that the first-order model can fall.
        """

    @abc.abstractmethod
    def aggregate(self, weights: Any) -> Aggregate:
        """The aggregate plane for its multipliers."""


class AbstractModel(eqx.Module):
    """What is kept of the objective from one evaluation to the next."""

    @property
    @abc.abstractmethod
    def weights(self) -> Any:
        """The multipliers of the last tangent program."""

    @abc.abstractmethod
    def with_weights(self, weights: Any) -> Self:
        """With new multipliers."""

    @abc.abstractmethod
    def absorb(self, setting: Setting, sample: Sample, event: Event) -> Self:
        """Step 7 after a null step, and step 3 after a serious one."""

    @abc.abstractmethod
    def forget(self, condition: Flag) -> Self:
        """Without what earlier samples showed, if `condition` holds."""

    @abc.abstractmethod
    def at(self, setting: Setting, x: Vector, view: View) -> tuple[Self, AbstractLocalModel]:
        """Itself with the downshift that it uses at the centre `x`, and the model there."""

    @abc.abstractmethod
    def gradient_change(
        self, setting: Setting, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        """What Q learns from: the change in gradient from the centre, of `slope`, to the sample."""

    @abc.abstractmethod
    def slopes_after(self, setting: Setting, x: Vector, steps: Rows) -> Rows:
        """Slopes that it knows f to have around the centre `x`, as far away as these `steps`."""

    @abc.abstractmethod
    def check_plan(self) -> CheckPlan:
        """How a stop is to be checked."""

    def renewed(self, sample: Sample) -> Self:
        """With the atoms of another sample at the centre. The inactive ones may have changed."""
        return self

    def is_refuted(self, misread: Flag) -> Flag:
        """Whether it still holds atoms although they were `misread`."""
        return jnp.array(False)

    def simplified(self, condition: Flag) -> tuple[Self, Flag]:
        """One that assumes less, if `condition` holds and there is one; and whether it is new."""
        return self, jnp.array(False)

    def zeros(self, setting: Setting, variation: Scalar, near: Array) -> Bool[Array, " n"] | None:
        """Of the variables `near` zero, those that a kink holds there; None if none can be."""
        return None

    @property
    @abc.abstractmethod
    def active_planes(self) -> Array:
        """How many cutting planes shaped the last step."""

    @property
    def cutting_planes(self) -> Any:
        """The `Bundle` of tangents to f, or None."""
        return None
