"""The certificate: the evidence from a tangent program that its centre is nearly critical."""

import equinox as eqx
import jax.numpy as jnp

from .._runtime.arrays import Scalar
from .parameters import Parameters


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

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def slope_bound(parameters: Parameters, size: Scalar, from_values: Scalar) -> Scalar:
    """`Certificate.bound`, for a subgradient of this `size`. `from_values` is ε″ of (26.42)."""
    eps = parameters.subgradient_error
    theory = eps + (eps + from_values) / (parameters.cut_ratio - parameters.accept_ratio)
    return jnp.maximum(theory, size + eps)
