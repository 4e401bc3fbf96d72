"""From the state in which a run ended to the `Optimum` that derivatives are taken at."""

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime.arrays import Count, Vector, epsilon, norm, ratio, replace, tiny
from .._runtime.sheared import Sheared
from .._solver.parameters import ROUNDING
from .._solver.pieces.derivatives import Derivatives
from .._solver.pieces.geometry import objective_units, variation_of
from .._solver.pieces.state import PieceState
from .._solver.pieces.whitened import whitened_basis
from .._solver.planes.scaling.basis import Basis
from .._solver.planes.scaling.fitness import capped
from .._solver.planes.scaling.survey import offset
from .._solver.planes.scaling.whitening import Spectrum
from .._solver.planes.state import PlaneState
from .._solver.status import is_success
from .manifold import Optimum, Theta
from .merit import Forms


def of_pieces(state: PieceState) -> Optimum:
    """In the basis that the derivatives at the solution give."""
    x, found, penalty = state.centre.x, state.findings, state.search.penalty
    matrix = Sheared.identity(x, 0).with_diagonal(ratio(1, state.units, 1))
    if state.expansion.matrices is not None:
        derivatives = Derivatives.of(state.expansion, None, ())
        variation = variation_of(state.expansion, state.centre.value, state.variation)
        own = objective_units(state.expansion, derivatives, variation, state.units)[0]
        matrix = whitened_basis(
            derivatives, state.geometry(derivatives, variation, own), None
        ).matrix
    basis, sizes = Basis.of(matrix, state.box), state.expansion.sizes
    z = replace(basis, box=None).inner(x)
    # Where f vanishes, so does its variation, and only x has a size.
    length = jnp.maximum(
        jnp.sqrt(state.variation), jnp.where(sizes.atoms > sizes.terms, 0, norm(z) / 10)
    )
    error = state.certificate.linearisation_error + jnp.maximum(found.promise, 0)
    noise = ROUNDING * epsilon(x) * (jnp.abs(state.centre.value) + sizes.atoms + sizes.terms)
    return Optimum(
        basis=replace(basis, box=None),
        origin=x,
        x=z,
        value=state.centre.value,
        success=is_success(state.status),
        length=length,
        slope=length,
        noise=noise,
        error=error,
        # A softened path comes as close to such a kink as to the minimiser of a parabola.
        doubt=jnp.sqrt(error + noise) if state.expansion.scales else jnp.zeros_like(error),
        weights=state.multipliers[: state.expansion.kinks],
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
        doubt=jnp.zeros_like(slope),
        weights=None,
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
