"""Pictures of the solver at work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._driving.history import History, trimmed
from .._driving.state import SolverState
from .._objectives.layout import Layout
from .._objectives.problem import Problem
from .._objectives.tracing import filled
from .._runtime.arrays import padded, replace
from .._solution import Solution
from .._solver.pieces.derivatives import Derivatives
from .._solver.pieces.state import PieceState
from .._solver.planes.state import PlaneState
from .._solver.state import Phase
from .._solver.tangent.atoms import concave_slope, convex_factors
from ._axes import given_or_new, legend

SERIOUS = {"color": "C0", "marker": "o", "markersize": 4, "label": "serious step"}
NULL = {"color": "C3", "marker": "x", "markersize": 4, "linestyle": "", "label": "null step"}


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("This picture needs a solution from minimize(..., history=True).")
    if np.ndim(solution.value):
        raise ValueError("This picture is of one solution, not a batch.")
    return jax.device_get(trimmed(solution.history))


def _values(fn: Callable[..., Any], args: Any, layout: Layout, points: np.ndarray) -> np.ndarray:
    problem = Problem.of(layout, fn, args, differentiable=True)
    objective = filled(problem.forms.objective, problem.constants)
    return np.asarray(jax.lax.map(objective, points.astype(layout.dtype)))


def convergence(solution: Solution, *, optimum: float | None = None, ax: Any = None) -> Any:
    """The distance of f from its least value at each evaluation, with τ on a second scale.

    Args:
        solution: From `minimize(..., history=True)`.
        optimum: The least value, if it is known; by default the solution's.
    """
    history, ax = _history(solution), given_or_new(ax)
    least = float(solution.value) if optimum is None else optimum
    steps, serious = np.arange(1, len(history.value) + 1), np.asarray(history.serious)

    def gaps(values: Any) -> np.ndarray:
        gaps = np.abs(np.asarray(values) - least)
        return np.where(np.isfinite(gaps) & (gaps > 0), gaps, np.nan)

    ax.step(steps, gaps(history.value), where="post", color="C0", linewidth=1)
    ax.plot(steps[serious], gaps(history.value)[serious], linestyle="", **SERIOUS)
    ax.plot(steps[~serious], gaps(history.trial_value)[~serious], **NULL)
    label = "|f − final f|" if optimum is None else "|f − f*|"
    ax.set(xlabel="evaluation", ylabel=label, yscale="log")
    twin = ax.twinx()
    twin.step(steps, history.tau, where="post", color="0.5", linewidth=1, linestyle=":", label="τ")
    twin.set(ylabel="τ", yscale="log")
    legend(ax, twin)
    return ax


def iterates(fn: Callable[..., Any], solution: Solution, args: Any = (), *, ax: Any = None) -> Any:
    """The points evaluated, on the contours of a function of two variables.

    Args:
        fn: The objective, returning its value alone.
        solution: From `minimize(..., history=True)`.
    """
    history, layout = _history(solution), solution.state._layout
    if layout.size != 2:
        raise ValueError(f"iterates needs a function of 2 variables, not {layout.size}.")
    leaves = jax.tree.leaves(history.x)
    points = np.concatenate([np.reshape(leaf, (len(history.value), -1)) for leaf in leaves], axis=1)
    path, ax = points[np.asarray(history.serious)], given_or_new(ax)
    low, high = path.min(axis=0), path.max(axis=0)
    margin = 0.4 * (np.max(high - low) or 1)
    low, high = low - margin, high + margin
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 120).T), axis=-1)
    values = _values(fn, args, layout, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    # Levels by quantile are dense near the minimiser, whatever the function's growth.
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.03, 0.98, 18) ** 2))
    ax.contour(
        grid[..., 0], grid[..., 1], values, levels, colors="0.7", linewidths=0.7, linestyles="-"
    )
    ax.plot(*points[~np.asarray(history.serious)].T, **NULL)
    ax.plot(*path.T, linewidth=1, **SERIOUS)
    ax.plot(*layout.flatten(solution.x), "k*", markersize=11, label="result")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x₁", ylabel="x₂")
    legend(ax)
    return ax


def _model_with_atoms(state: SolverState, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first-order model at some steps from the centre, and a few planes that support it."""
    flat = jax.device_put(state._flat)
    if isinstance(flat, PieceState):
        expansion, rest = flat.expansion, lambda _: 0
    else:
        expansion, bundle = flat.memory.objective.expansion, flat.memory.objective.planes.bundle
        errors = jnp.where(
            bundle.tangents.used, bundle.downshifted(flat.z, bundle.downshift), jnp.inf
        )
        slopes = flat.basis.outer_slopes(bundle.tangents.slopes) - expansion.slope[None]
        rest = lambda step: jnp.max(slopes @ step - errors)  # noqa: E731
    derivatives = Derivatives.of(expansion, None, ())
    raw = derivatives.terms
    slope = derivatives.smooth_slope + concave_slope(expansion, raw, 0 * raw.slope)
    factors = convex_factors(expansion)
    factors += [jnp.zeros((), slope.dtype)] * len(expansion.owners)
    terms = replace(raw, slope=slope).weighted(factors, expansion.arguments)

    @jax.value_and_grad
    def height(step: Any) -> Any:
        step = padded(step[None], slope.shape)
        return flat.centre.value - terms.decrease(step) + rest(step)

    heights, slopes = jax.device_get(jax.lax.map(height, steps.astype(slope.dtype)))
    some = np.unique(slopes[::40], return_index=True)[1][:, None] * 40
    return heights, heights[some] + slopes[some] * (steps - steps[some])


def cutting_planes(
    fn: Callable[..., Any],
    state: SolverState,
    args: Any = (),
    *,
    interval: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """A function of one variable, its downshifted tangents, their maximum, and the next trial.

    Where the solver has read the kinks, it shows the model that holds them. For the paper's
    picture, step with `ProximityControl(find_pieces=False)`.

    Args:
        fn: The objective, returning its value alone.
        state: From `ProximityControl.step`, or the `state` of a solution.
        interval: The range of x; by default, that of the points evaluated.
    """
    flat, layout = jax.device_get(state._flat), state._layout
    if layout.size != 1 or flat.is_in(Phase.start):
        raise ValueError("cutting_planes needs a function of 1 variable, after a step.")
    bundle = flat.memory.objective.cutting_planes if isinstance(flat, PlaneState) else None
    ax = given_or_new(ax)
    centre, value, trial = flat.centre.x[0], flat.centre.value, flat.request[0]
    anchors = (
        flat.centre.x[:1] if bundle is None else bundle.tangents.anchors[bundle.tangents.used, 0]
    )
    if interval is None:
        low, high = min(anchors.min(), trial), max(anchors.max(), trial)
        margin = 0.25 * (high - low or 1)
        interval = (float(low - margin), float(high + margin))
    grid = np.linspace(*interval, 600)
    values = _values(fn, args, layout, np.r_[grid, anchors][:, None])
    values, at_anchors = values[: len(grid)], values[len(grid) :]
    if bundle is None:
        model, planes = _model_with_atoms(state, grid - centre)
    else:
        used = np.asarray(bundle.tangents.used)
        errors = np.asarray(bundle.downshifted(flat.centre.x, bundle.downshift))[used, None]
        planes = value - errors + np.asarray(bundle.tangents.slopes)[used, :1] * (grid - centre)
        model = planes.max(axis=0)
    ax.plot(grid, values, "k", linewidth=1.5, label="f")
    ax.plot(grid, planes.T, color="C1", linewidth=0.6, alpha=0.7, label="planes")
    ax.plot(grid, model, "C1", linewidth=2, label="model")
    ax.plot(anchors, at_anchors, **NULL | {"label": "evaluated"})
    ax.plot(centre, value, "C0o", label="centre")
    ax.axvline(trial, color="C2", linestyle="--", linewidth=1, label="next trial")
    low, high = np.min(values[np.isfinite(values)]), np.max(values[np.isfinite(values)])
    margin = 0.1 * (high - low or 1)
    ax.set(xlim=interval, ylim=(low - 3 * margin, high + margin), xlabel="x")
    legend(ax)
    return ax
