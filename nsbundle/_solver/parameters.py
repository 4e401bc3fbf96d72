"""The parameters of the algorithm in section 26.4 of the paper."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._runtime.arrays import Count
from .planes.curvature.interface import AbstractCurvature
from .planes.curvature.quasi_newton import DENSE_LIMIT

ROUNDING = 4
"""The error assumed in a value, in rounding units of the terms that it is made of."""

CANCELLING = 16
"""Terms may cancel by this factor whichever variables are chosen, so a success is allowed this many
times the rounding error."""


class Parameters(eqx.Module):
    """The solver's options. They are documented, and checked, by `ProximityControl`."""

    accept_ratio: Array  # γ
    good_ratio: Array  # Γ
    cut_ratio: Array  # γ̃
    initial_proximity: Array | None  # τ₁
    max_proximity: Array | None  # T
    max_curvature: Array | None  # q
    downshift: Array | None  # c
    tolerance: Array | None
    feasibility_tolerance: Array | None
    value_error: Array  # ε̄
    subgradient_error: Array  # ε
    curvature: AbstractCurvature
    variables: Count  # n
    bundle_size: int | None = eqx.field(static=True)
    plain: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)  # Of the user's x, which may be narrower than ours.

    @property
    def resolution(self) -> float:
        """The rounding unit of the user's x."""
        return float(np.finfo(self.dtype).eps)

    @property
    def relative_tolerance(self) -> Array | float:
        """The accuracy sought in f, relative to its size."""
        default = 4e-11 if self.dtype == np.float64 else 3e-6
        return default if self.tolerance is None else self.tolerance

    @property
    def has_errors(self) -> Array:
        """Whether the user has declared errors in the values or subgradients."""
        return self.value_error + self.subgradient_error > 0

    def cuts(self, n: int, intake: int) -> int:
        """How many cutting planes the bundle keeps, if each evaluation gives `intake` planes.

        A black box needs one for each active kink, up to n + 1.
        """
        if self.bundle_size is not None:
            return max(self.bundle_size - 1, intake + 1)
        return _default_size(n) + 2 * (intake - 1) - 1


def _default_size(n: int) -> int:
    # A step costs size² n, so beyond a few hundred variables aggregation has to do the work.
    return n + 10 if n <= DENSE_LIMIT else max(16, min(100, 10_000_000 // n))
