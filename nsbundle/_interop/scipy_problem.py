"""SciPy's ways of stating functions, bounds and constraints, as NumPy arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from .._objectives.kinks import pin_kinks

Linearised = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


def linearised(fun: Callable, jac: Any, args: tuple, x0: np.ndarray, name: str) -> Linearised:
    """x ↦ (values, Jacobian), from `jac` or else from JAX."""
    if callable(jac):

        def given(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = _dense(fun(x.copy(), *args)).ravel()
            jacobian = _dense(jac(x.copy(), *args))
            if jacobian.size != len(values) * len(x):
                raise ValueError(
                    f"jac of {name} has shape {jacobian.shape}, for {len(values)} values of "
                    f"{len(x)} variables."
                )
            return values, jacobian.reshape(len(values), len(x))

        return given

    def twice(x: Any) -> tuple[Any, Any]:
        values = jnp.ravel(jnp.asarray(fun(x, *args), float))
        return values, values

    try:
        compiled = jax.jit(jax.jacrev(pin_kinks(twice), has_aux=True)).lower(x0).compile()
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(
            f"nsbundle.scipy_method needs jac for {name}, or a function that JAX can "
            "differentiate. Finite differences across a kink give no subgradient."
        ) from error

    def automatic(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian, values = compiled(x)
        return np.asarray(values), np.asarray(jacobian)

    return automatic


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


def _range(constraint: Any, x0: np.ndarray) -> Range:
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError("nsbundle.scipy_method cannot honour keep_feasible in constraints.")
    if isinstance(constraint, optimize.LinearConstraint):
        matrix = np.atleast_2d(_dense(constraint.A))
        return Range(lambda x: (matrix @ x, matrix), constraint.lb, constraint.ub)
    if isinstance(constraint, optimize.NonlinearConstraint):
        fn = linearised(constraint.fun, constraint.jac, (), x0, "constraints")
        return Range(fn, constraint.lb, constraint.ub)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            "Each of constraints must be a LinearConstraint, a NonlinearConstraint, or a dict with "
            "a 'fun' and a 'type' of 'eq' or 'ineq'."
        )
    args = tuple(constraint.get("args", ()))
    fn = linearised(constraint["fun"], constraint.get("jac"), args, x0, "constraints")
    return Range(fn, 0.0, 0.0 if kind == "eq" else np.inf)


def ranges(constraints: Any, x0: np.ndarray) -> list[Range]:
    """The argument `constraints`, in one form."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [_range(constraint, x0) for constraint in given if constraint is not None]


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
