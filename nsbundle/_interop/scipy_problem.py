"""SciPy's ways of stating bounds and constraints, as NumPy arrays."""

import dataclasses
from typing import Any

import numpy as np
from scipy import optimize

from .scipy_function import Linearised, dense


def box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    """`(lower, upper)` from a `Bounds` or from one `(min, max)` pair for each variable."""
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        return np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    pairs = list(bounds)
    if len(pairs) not in (1, n) or any(np.shape(pair)[:1] != (2,) for pair in pairs):
        raise ValueError(
            f"bounds must be a Bounds, or a (min, max) pair for each of {n} variables."
        )
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, float).ravel(), np.array(upper, float).ravel()


@dataclasses.dataclass(frozen=True)
class Range:
    """The constraint lower <= fn(x) <= upper."""

    fn: Linearised
    lower: Any
    upper: Any


def _range(constraint: Any, x0: np.ndarray, box: Any) -> Range:
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError("nsbundle.scipy_method cannot honour keep_feasible in constraints.")
    if isinstance(constraint, optimize.LinearConstraint):
        matrix = np.atleast_2d(dense(constraint.A))
        return Range(
            Linearised(matrix.__matmul__, lambda x: matrix, (), "constraints", box),
            constraint.lb,
            constraint.ub,
        )
    if isinstance(constraint, optimize.NonlinearConstraint):
        fn = Linearised(constraint.fun, constraint.jac, (), "constraints", box).read(x0)
        return Range(fn, constraint.lb, constraint.ub)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            "Each of constraints must be a LinearConstraint, a NonlinearConstraint, or a dict with "
            "a 'fun' and a 'type' of 'eq' or 'ineq'."
        )
    args = tuple(constraint.get("args", ()))
    fn = Linearised(constraint["fun"], constraint.get("jac"), args, "constraints", box).read(x0)
    return Range(fn, 0.0, 0.0 if kind == "eq" else np.inf)


def ranges(constraints: Any, x0: np.ndarray, box: Any) -> list[Range]:
    """The argument `constraints`, in one form."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [_range(constraint, x0, box) for constraint in given if constraint is not None]


def rows(constraints: list[Range], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a value and its gradient: those that must be <= 0, and those that must be 0."""
    below, level = [np.zeros((0, len(x) + 1))], [np.zeros((0, len(x) + 1))]
    for constraint in constraints:
        values, jacobian = constraint.fn(x)
        lower, upper = (
            np.broadcast_to(b, values.shape) for b in (constraint.lower, constraint.upper)
        )
        over, under = np.c_[values - upper, jacobian], np.c_[lower - values, -jacobian]
        equal = lower == upper
        below += [over[~equal & (upper < np.inf)], under[~equal & (lower > -np.inf)]]
        level.append(over[equal])
    return np.concatenate(below), np.concatenate(level)
