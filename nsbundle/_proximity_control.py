"""The solver as users hold it: its options, and `init` and `step`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._driving.solve import Solve
from ._driving.state import SolverState
from ._objectives.curvature import Curvature
from ._objectives.layout import Layout, as_floats
from ._runtime.compile import is_traced
from ._runtime.options import whole_number
from ._solver.oracle import Box
from ._solver.parameters import Parameters
from ._solver.planes.curvature.interface import NoCurvature
from ._solver.planes.curvature.quasi_newton import QuasiNewton


def _number(name: str, value: ArrayLike | None, zero_allowed: bool = False) -> Any:
    """An option as an array, so that a new value does not recompile."""
    if value is None or is_traced(value):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    # A scalar: JAX 0.10 fails on a NumPy array that it has seen both with and without x64.
    number = np.float64(np.asarray(value))
    if not (np.isfinite(number) and (number >= 0 if zero_allowed else number > 0)):
        raise ValueError(
            f"{name} must be finite and {'>=' if zero_allowed else '>'} 0, not {value}."
        )
    return number


def _require_below(options: dict[str, Any], name: str, other: str | None) -> None:
    value, limit = options[name], 1 if other is None else options[other]
    if value is not None and limit is not None and not is_traced((value, limit)) and value >= limit:
        raise ValueError(f"{name} must be below {other or 1}, but it is {value}.")


class ProximityControl(eqx.Module):
    """Noll's proximity-control bundle method. An option left at None is set from the problem.

    Args:
        tolerance: The accuracy sought in f, relative to |f|; with cutting planes, to how much f
            varies near the solution if that is less. By default 4e-11 in float64 and 3e-6 in
            float32.
        feasibility_tolerance: The largest violation that counts as feasible. By default 1.5e-8 in
            float64 and 3.5e-4 in float32, and less for constraints that vary by less than 1.
        value_error: ε̄, a bound on the error in values.
        subgradient_error: ε, a bound on the Euclidean error in subgradients.
        curvature: Q: `NoCurvature()`, `Curvature(fn)` or the default, `QuasiNewton()`, which gives
            way to the exact Hessian where all of the code can be read.
        bundle_size: The planes kept: n + 10 up to 250 variables, and at most 100 beyond.
        accept_ratio: γ. A trial is accepted if f falls by this share of the prediction.
        good_ratio: Γ. At this share, τ falls.
        cut_ratio: γ̃. After a null step τ is doubled if the new model still predicts this share.
        initial_proximity: τ at the start. A larger one shortens the first step. Where all of the
            code can be read τ is a pure number, and 0.1 by default.
        max_proximity: T, the most that τ may be at the start of an inner loop.
        max_curvature: q, the bound on Q's eigenvalues.
        downshift: c, or its least value where it adapts.
        find_pieces: Whether to read the kinks of a plain function from its code, and keep them in
            the model. If false, it is an oracle of values and subgradients, as in the paper.
        plain: Follow the paper: a fixed norm, c fixed, Q fixed in each inner loop, and τ by (26.11)
            and (26.12) alone. The check of a stop, and the retreat from a value that is not
            finite, remain. It implies `find_pieces=False`.
        strict_derivatives: Whether a derivative that does not exist is NaN. If false, a successful
            solve has finite ones: those of one side, or of least norm, as `relu` has at zero.
    """

    _numbers: dict[str, Any]
    curvature: QuasiNewton | NoCurvature | Curvature
    bundle_size: int | None = eqx.field(static=True)
    find_pieces: bool = eqx.field(static=True)
    plain: bool = eqx.field(static=True)
    strict_derivatives: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        tolerance: ArrayLike | None = None,
        feasibility_tolerance: ArrayLike | None = None,
        value_error: ArrayLike = 0.0,
        subgradient_error: ArrayLike = 0.0,
        curvature: QuasiNewton | NoCurvature | Curvature | None = None,
        bundle_size: int | None = None,
        accept_ratio: ArrayLike = 0.01,
        good_ratio: ArrayLike = 0.6,
        cut_ratio: ArrayLike = 0.5,
        initial_proximity: ArrayLike | None = None,
        max_proximity: ArrayLike | None = None,
        max_curvature: ArrayLike | None = None,
        downshift: ArrayLike | None = None,
        find_pieces: bool = True,
        plain: bool = False,
        strict_derivatives: bool = True,
    ) -> None:
        positive = {
            "tolerance": tolerance,
            "feasibility_tolerance": feasibility_tolerance,
            "accept_ratio": accept_ratio,
            "good_ratio": good_ratio,
            "cut_ratio": cut_ratio,
            "initial_proximity": initial_proximity,
            "max_proximity": max_proximity,
            "max_curvature": max_curvature,
            "downshift": downshift,
        }
        errors = {"value_error": value_error, "subgradient_error": subgradient_error}
        for name in ("accept_ratio", "good_ratio", "cut_ratio", *errors):
            if (positive | errors)[name] is None:
                raise TypeError(f"{name} must be a real number, not None.")
        options = {name: _number(name, value) for name, value in positive.items()}
        options |= {name: _number(name, value, zero_allowed=True) for name, value in errors.items()}
        for name in ("good_ratio", "cut_ratio"):
            _require_below(options, "accept_ratio", name)
            _require_below(options, name, None)
        _require_below(options, "tolerance", None)
        _require_below(options, "max_curvature", "max_proximity")
        curvature = QuasiNewton() if curvature is None else curvature
        if not isinstance(curvature, QuasiNewton | NoCurvature | Curvature):
            raise TypeError("curvature must be QuasiNewton(), NoCurvature() or Curvature(fn).")
        self._numbers, self.curvature, self.plain = options, curvature, bool(plain)
        self.find_pieces = bool(find_pieces) and not self.plain
        self.strict_derivatives = bool(strict_derivatives)
        # The exactness plane, the aggregate and the newest cut are the least that converges.
        self.bundle_size = (
            None if bundle_size is None else whole_number("bundle_size", bundle_size, 3)
        )

    def __getattr__(self, name: str) -> Any:
        if name != "_numbers" and name in self._numbers:
            return self._numbers[name]
        raise AttributeError(f"ProximityControl has no attribute {name!r}")

    def _parameters(self, layout: Layout) -> Parameters:
        def number(value: Any) -> Any:
            return (jnp if is_traced(value) else np).asarray(value).astype(layout.dtype)

        return Parameters(
            **jax.tree.map(number, self._numbers),
            # The user's own Q comes with the problem.
            curvature=NoCurvature() if isinstance(self.curvature, Curvature) else self.curvature,
            variables=np.int32(layout.size),  # pyright: ignore[reportArgumentType]
            bundle_size=self.bundle_size,
            plain=self.plain,
            dtype=np.dtype(layout.dtype),
        )

    def _solve(self, layout: Layout, box: Box | None, *problem: Any, **options: Any) -> Solve:
        """A `Solve` of the `problem` that `Problem.of` takes."""
        choices = self.curvature, self.find_pieces, self.strict_derivatives
        return Solve.of(self._parameters(layout), *choices, layout, box, problem, **options)

    def init(
        self,
        fn: Callable[..., Any],
        x0: PyTree,
        args: Any = (),
        *,
        bounds: tuple[PyTree, PyTree] | None = None,
        constraints: Any = None,
        equalities: Any = None,
        has_aux: bool = False,
    ) -> SolverState:
        """The state before any evaluation, for a loop of your own. Arguments as in `minimize`."""
        layout = Layout.of(x0 := as_floats(x0))
        solve = self._solve(layout, layout.box(bounds), fn, args, constraints, equalities, has_aux)
        return solve.blank_state(layout.flatten(x0))

    def step(
        self,
        fn: Callable[..., Any],
        state: SolverState,
        args: Any = (),
        *,
        constraints: Any = None,
        equalities: Any = None,
        has_aux: bool = False,
    ) -> SolverState:
        """Evaluate one more point, unless `state.done`. The problem must be that of `init`."""
        if not isinstance(state, SolverState):
            raise TypeError(f"state must come from init or step, not be a {type(state).__name__}.")
        problem = fn, args, constraints, equalities, has_aux
        solve = self._solve(state._layout, state._flat.box, *problem, shared=state._is_shared)
        return solve.step(state)


def given_solver(solver: ProximityControl | None) -> ProximityControl:
    """The argument `solver`, checked, or the default."""
    if solver is None:
        return _DEFAULT
    if not isinstance(solver, ProximityControl):
        raise TypeError(f"solver must be a ProximityControl(...), not {solver!r}.")
    return solver


def without_reading(solver: ProximityControl) -> ProximityControl:
    """The same options, but with `find_pieces=False`."""
    return ProximityControl(
        **solver._numbers,
        curvature=solver.curvature,
        bundle_size=solver.bundle_size,
        find_pieces=False,  # pyright: ignore
        strict_derivatives=solver.strict_derivatives,
    )


_DEFAULT = ProximityControl()
