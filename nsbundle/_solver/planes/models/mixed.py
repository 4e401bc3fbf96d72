"""Atoms that are held, beside cutting planes for the kinks that cannot be.

The planes are tangents to the outer function, with the atoms' values kept at the centre's. Should
that model fail, it lets go of the atoms, and its planes are tangents to f itself.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...._atoms.expansion import Expansion, products_of
from ...._atoms.interface import Blocks, PerTerm, across
from ...._atoms.polyhedral import Maximum
from ...._runtime.arrays import Flag, Scalar, Vector, norm, replace, select
from ...oracle import Planes, Sample
from ...parameters import Parameters
from ...tangent import program as atoms
from ...tangent.atoms import (
    concave_slope,
    convex_factors,
    held_at_zero,
    marked,
    natural_level,
    terms_by_matrices,
    terms_by_products,
    warm_start,
)
from ...tangent.solve import bounds_as_terms, solve
from ...tangent.terms import Group, Terms
from ..tangent.conjugate import PerPlane
from ..tangent.cuts import Cuts
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from .interface import AbstractLocalModel, AbstractModel, CheckPlan, Event, Rows, Setting, View
from .planes import LocalPlanes, PlaneModel

Weights = tuple[Blocks, PerPlane]


def _terms(setting: Setting, expansion: Expansion) -> Terms:
    """The blocks with no weights, in the user's variables."""
    if expansion.matrices is not None:
        return terms_by_matrices(expansion)
    pieces = setting.pieces
    assert pieces is not None
    apply, band = products_of(pieces, expansion.x, None).apply, pieces.band
    return terms_by_products(
        pieces.atoms, expansion.arguments, apply, band.members, band, expansion.slope
    )


def _as_terms(cuts: Cuts) -> Terms:
    slopes = cuts.usable_slopes
    group = Group.of(Maximum(), -cuts.errors[:, None], cuts.weights[:, None], None, slopes[:, None])
    return Terms.of_jacobians([group], jnp.zeros_like(slopes[0]))


@dataclasses.dataclass(frozen=True)
class LocalMixture(AbstractLocalModel):
    """The sum of both models at one centre. The atoms were linearised at the distance `offset`."""

    terms: Terms
    factors: list[Array]
    offset: Scalar
    planes: LocalPlanes
    holding: Flag

    def decrease(self, step: Vector) -> Scalar:
        return jnp.where(self.holding, self.terms.decrease(step), 0) + self.planes.decrease(step)

    def _together(self, program: Program, violation: Cuts | None, forces: Vector) -> tuple:
        terms, own, forces_of = self.terms, len(self.terms.groups), None
        for cuts in (self.planes.cuts, violation):
            terms = terms if cuts is None else terms.plus(_as_terms(cuts))
        formed, ones = terms.band is None, jnp.ones_like(forces)
        if program.box is not None:
            typical = ones * program.variation / program.length / len(ones) ** 0.5
            bounds, forces_of = bounds_as_terms(
                program.box, typical, forces, jnp.diag(ones) if formed else ones
            )
            terms = terms.plus(bounds)
        quadratic = atoms.Quadratic(
            program.stiffness, diagonal=ones * (program.matrix.typical() + program.tau)
        )
        if formed:
            quadratic = atoms.Quadratic.of(jax.vmap(program.stiffness)(jnp.diag(ones)))
        starts = tuple(group.start for group in terms.groups)
        slope = terms.slope + terms.transpose(starts)
        level = terms.error(starts) + slope @ slope / program.tau + program.negligible
        found = solve(
            atoms.Program(
                terms,
                quadratic,
                level,
                program.length,
                program.variation,
                1e-4,
                program.negligible / 100,
            )
        )
        blocks = found.multipliers
        multipliers = Multipliers(
            objective=(tuple(map(marked, blocks[:own], self.factors)), blocks[own][:, 0]),
            violation=None if violation is None else blocks[own + 1][:, 0],
            forces=forces if forces_of is None else forces_of(blocks[-1]),
        )
        step = found.step if program.box is None else program.box.clip(found.step)
        return step, multipliers, 2 * (found.gain + found.error)

    def solve(
        self, program: Program, violation: Cuts | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        def planes_alone() -> tuple[Vector, Multipliers, Scalar]:
            step, found, promise = self.planes.solve(program, violation, forces)
            weights = tuple(group.start for group in self.terms.groups), found.objective
            return step, replace(found, objective=weights), promise

        return lax.cond(
            self.holding, lambda: self._together(program, violation, forces), planes_alone
        )

    def aggregate(self, weights: Weights) -> Aggregate:
        pairs = zip(weights[0], self.terms.groups, strict=True)
        blocks = tuple(jnp.where(jnp.isnan(block), group.start, block) for block, group in pairs)
        slope, error = self.terms.slope + self.terms.transpose(blocks), self.terms.error(blocks)
        rest = self.planes.aggregate(weights[1])
        return select(self.holding, rest.plus(Aggregate(slope, error, error, self.offset)), rest)


class MixedModel(AbstractModel):
    """Both models.

    Attributes:
        expansion: At the centre, or at a probe next to it.
        multipliers: Of its atoms; NaN where none are known.
        values: The atoms' at the centre.
    """

    expansion: Expansion
    multipliers: Blocks
    values: tuple[PerTerm, ...]
    planes: PlaneModel
    holding: Flag

    @classmethod
    def empty(cls, parameters: Parameters, like: Sample) -> "MixedModel":
        """The state before any evaluation."""
        expansion = like.expansion
        assert expansion is not None
        unknown = tuple(g + jnp.nan for g in expansion.arguments)
        planes = PlaneModel.empty(parameters, like)
        return cls(expansion, unknown, expansion.weights, planes, jnp.array(True))

    @property
    def weights(self) -> Weights:
        return self.multipliers, self.planes.weights

    def with_weights(self, weights: Weights) -> "MixedModel":
        return replace(self, multipliers=weights[0], planes=self.planes.with_weights(weights[1]))

    def absorb(self, setting: Setting, sample: Sample, event: Event) -> "MixedModel":
        there = sample.expansion
        assert there is not None
        values = tuple(atom.value(g) for atom, g in zip(there.atoms, there.arguments, strict=True))
        parts = zip(there.weights, values, self.values, strict=True)
        rise = sum(jnp.sum(w * (new - old)) for w, new, old in parts)
        rise = jnp.where(event.moved & ~jnp.isfinite(rise), 0, rise)
        slope = setting.basis.inner_slopes(there.slope)
        rest = Planes((sample.value - rise)[None], slope[None], sample.objective.labels)
        bundle = self.planes.bundle.absorb(select(self.holding, rest, sample.objective), event)
        bundle = replace(bundle, value=jnp.where(event.moved, sample.value, bundle.value))
        return replace(
            self,
            expansion=select(event.moved | event.probed, there, self.expansion),
            values=select(event.moved, values, self.values),
            planes=PlaneModel(bundle),
        )

    def forget(self, condition: Flag) -> "MixedModel":
        return replace(self, planes=self.planes.forget(condition))

    def renewed(self, sample: Sample) -> "MixedModel":
        assert sample.expansion is not None
        finite = sample.expansion.is_finite
        return replace(self, expansion=select(finite, sample.expansion, self.expansion))

    def is_refuted(self, misread: Flag) -> Flag:
        return misread & self.holding

    def simplified(self, condition: Flag) -> tuple["MixedModel", Flag]:
        changes = condition & self.holding
        return replace(self.forget(changes), holding=self.holding & ~changes), changes

    def _held(self, setting: Setting, z: Vector, variation: Scalar) -> tuple[Terms, list[Array]]:
        """The atoms' part of the model at the centre `z`, in the basis; and its weights."""
        expansion, basis = self.expansion, setting.basis
        raw, factors = _terms(setting, expansion), convex_factors(expansion)
        shifts = raw.apply(basis.outer(z) - expansion.x)
        groups = tuple(
            replace(g, arguments=g.arguments + jnp.nan_to_num(shift, posinf=0, neginf=0))
            for g, shift in zip(raw.groups, shifts, strict=True)
        )
        slope = concave_slope(expansion, raw, jnp.zeros_like(z))
        terms = replace(raw, groups=groups, slope=slope).weighted(factors, self.multipliers)
        parts = zip(terms.groups, factors, self.multipliers, strict=True)
        groups = tuple(
            replace(g, start=warm_start(g, last, natural_level(g, f, variation))[0])
            for g, f, last in parts
        )
        matrix = basis.matrix if isinstance(basis.matrix, jax.Array) else basis.matrix.diagonal
        return replace(terms, groups=groups).in_basis(matrix), factors

    def at(self, setting: Setting, x: Vector, view: View) -> tuple["MixedModel", LocalMixture]:
        planes, local = self.planes.at(setting, x, view)
        offset = norm(setting.basis.inner(self.expansion.x) - x)
        held = self._held(setting, x, view.variation)
        return replace(self, planes=planes), LocalMixture(*held, offset, local, self.holding)

    def gradient_change(
        self, setting: Setting, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        # The planes' part of the last aggregate gives way to the exactness plane.
        slopes = self.planes.bundle.tangents.slopes
        before = trial.objective_slope - self.planes.weights @ slopes + slopes[0]
        there = sample.expansion
        assert there is not None
        parts = zip(there.atoms, there.arguments, there.weights, self.multipliers, strict=True)
        pulls = [across(w, g) * jnp.where(jnp.isnan(m), a.active(g), m) for a, g, w, m in parts]
        after = setting.basis.inner_slopes(there.slope + _terms(setting, there).transpose(pulls))
        return jnp.where(self.holding, after - before, sample.slope - slope)

    def slopes_after(self, setting: Setting, x: Vector, steps: Rows) -> Rows:
        terms = _terms(setting, self.expansion)

        def after(step: Vector) -> Vector:
            parts = zip(
                self.expansion.weights,
                terms.groups,
                terms.apply(setting.basis.move(step)),
                strict=True,
            )
            return terms.slope + terms.transpose(
                [across(w, a) * g.atom.active(g.arguments + a) for w, g, a in parts]
            )

        held = jnp.where(self.holding, setting.basis.inner_slopes(lax.map(after, steps)), 0)
        return jnp.concatenate([held, self.planes.slopes_after(setting, x, steps)])

    def check_plan(self) -> CheckPlan:
        # A concave kink may cancel a convex one, so each of its sides has to pass by itself.
        return dataclasses.replace(self.planes.check_plan(), probes=2)

    def zeros(self, setting: Setting, variation: Scalar, near: Array) -> Bool[Array, " n"]:
        expansion, terms = self.expansion, _terms(setting, self.expansion)
        parts = zip(terms.groups, convex_factors(expansion), self.multipliers, strict=True)
        faces = [
            warm_start(g.weighted(f, m), m, natural_level(g, f, variation))[1] for g, f, m in parts
        ]
        return held_at_zero(expansion, terms, faces, near) & self.holding

    @property
    def active_planes(self) -> Array:
        return jnp.sum(self.planes.weights > 1e-3)
