"""What a tangent program shows about its centre."""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import Scalar, norm
from ..parameters import Parameters
from ..scaling.basis import Basis
from ..scaling.scales import Tolerances
from ..tangent.program import Trial
from .check import ZOOM


class Certificate(eqx.Module):
    """What has been shown about a point x.

    Attributes:
        subgradient_norm: The norm of a convex combination of subgradients. With constraints,
            those of the Lagrangian.
        radius: They were taken within this distance of x.
        linearisation_error: The same combination of the distances between f(x) and their
            tangents. For convex f, f(x) - f(z) <= linearisation_error + subgradient_norm |z - x|.
        bound: Given the solver's `subgradient_error` ε, some convex combination of *exact*
            subgradients within `radius` has at most this norm. It is `subgradient_norm` + ε, or
            if that is more, an estimate of the paper's ε̃, with ε′ = 0 and ε″ from `value_error`.
    """

    subgradient_norm: Scalar
    radius: Scalar
    linearisation_error: Scalar
    bound: Scalar


def certificate(
    parameters: Parameters, trial: Trial, tolerances: Tolerances, basis: Basis
) -> Certificate:
    """The certificate that a tangent program gives, in the user's variables."""
    aggregate, eps = trial.aggregate, parameters.subgradient_error / basis.stretch
    size, radius = norm(basis.outer_slopes(aggregate.slope)), aggregate.radius * basis.stretch
    # ε'' of (26.42): errors in values, as a slope over the last distance at which they hid
    # the slope, and the slope that rounding hides at a smooth minimum.
    shortest = jnp.maximum(aggregate.radius, tolerances.radius) / ZOOM
    hidden = jnp.sqrt(tolerances.rounding * tolerances.variation) / tolerances.length
    told = parameters.value_error + eps > 0
    from_values = 2 * parameters.value_error / shortest + jnp.where(told, hidden, 0)
    theory = eps + (eps + from_values) / (parameters.cut_ratio - parameters.accept_ratio)
    return Certificate(
        subgradient_norm=size,
        radius=radius,
        linearisation_error=aggregate.misfit,
        bound=jnp.maximum(theory, size + eps),
    )
