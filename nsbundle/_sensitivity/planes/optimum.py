"""From the state in which a run ended to the `Optimum` that derivatives are taken at."""

import jax
import jax.numpy as jnp
from jax import lax

from ..._runtime.arrays import Count, Vector, epsilon, norm, ratio, replace, tiny
from ..._runtime.sheared import Sheared
from ..._solver.parameters import ROUNDING
from ..._solver.pieces.state import PieceState
from ..._solver.planes.scaling.basis import Basis
from ..._solver.planes.scaling.fitness import capped
from ..._solver.planes.scaling.survey import offset
from ..._solver.planes.scaling.whitening import Spectrum
from ..._solver.planes.state import PlaneState
from ..._solver.status import is_success
from ..parameters import Theta
from ..pieces.start import basis_of
from .manifold import Optimum
from .merit import Forms


def of_pieces(state: PieceState) -> Optimum:
    """For code that treats some points apart, so that its pieces do not show its slopes there."""
    x, found, penalty = state.centre.x, state.findings, state.search.penalty
    (matrix, length, _), sizes = basis_of(state), state.expansion.sizes
    if matrix.ndim == 1:
        matrix = Sheared.identity(x, 0).with_diagonal(matrix)
    basis = Basis.of(matrix, None)
    return Optimum(
        basis=basis,
        origin=x,
        x=basis.inner(x),
        value=state.centre.value,
        success=is_success(state.status),
        length=length,
        slope=length,
        noise=ROUNDING * epsilon(x) * (jnp.abs(state.centre.value) + sizes.atoms + sizes.terms),
        error=state.certificate.linearisation_error + jnp.maximum(found.promise, 0),
        multipliers=found.multipliers,
        forces=found.forces,
        penalties=x[:0] if penalty is None else 2 * jnp.abs(found.multipliers) + penalty.natural,
    )


def of_planes(forms: Forms, theta: Theta, state: PlaneState) -> Optimum:
    """In a basis that makes all slopes alike, since kinks are told apart by their slopes."""
    z, t, found, penalty = state.z, state.tolerances, state.findings, state.memory.penalty
    slope = jnp.maximum(state.scales.slope + state.scales.bend * t.length, tiny(z))
    at = Optimum(
        basis=state.basis,
        origin=state.centre.x,
        x=z,
        value=state.centre.value,
        success=is_success(state.status),
        length=jnp.minimum(t.length, t.variation / slope),
        slope=slope,
        noise=t.noise,
        error=state.certificate.linearisation_error + found.promise,
        multipliers=found.multipliers,
        forces=found.forces,
        penalties=z[:0]
        if penalty is None
        else 2 * jnp.abs(found.multipliers) + slope / penalty.scales,
    )

    def lagrangian(x: Vector) -> jax.Array:
        value, *constraints = forms.whole(x, theta, at)
        return value + at.multipliers @ jnp.concatenate(constraints)

    def slope_at(index: Count) -> Vector:
        there = jax.grad(lagrangian)(z + offset(index, z, 0.1 * at.length))
        there *= jnp.minimum(ratio(slope, norm(there), 1), 1)
        return jnp.nan_to_num(there, posinf=0, neginf=0)

    # The run need not have moved in every direction, so look a little way off.
    around = lax.map(slope_at, jnp.arange(len(z) + 2 if at.basis.is_full else 2, dtype=jnp.int32))
    seen = capped(state, state.slopes.latest, state.check.steepest)
    rows = jnp.concatenate([seen, at.basis.outer_slopes(around)])
    spectrum = Spectrum.of(replace(at.basis, box=None), rows, state.slopes.alone)
    basis = spectrum.whitened(jnp.zeros(len(z), bool))
    return replace(at, basis=basis, x=basis.inner(at.origin))
