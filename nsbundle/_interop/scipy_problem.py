"""SciPy's ways of stating functions, bounds and constraints, as NumPy arrays."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

from .._objectives.kinks import pin_kinks
from .._objectives.lifting import as_it_is_now

STEP = np.finfo(float).eps ** (1 / 3) / 100
"""Of a central difference, relative to 1 + |x|. It is short, so that it seldom crosses a kink."""


def _dense(matrix: Any) -> np.ndarray:
    if isinstance(matrix, LinearOperator):
        matrix = matrix @ np.eye(matrix.shape[1])
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


@dataclasses.dataclass
class Linearised:
    """x ↦ (values, Jacobian): from `jac`, or else from JAX, or else by finite differences."""

    fun: Callable
    jac: Any
    args: tuple
    name: str
    box: tuple[np.ndarray, np.ndarray] | None
    code: Callable | None = None
    calls: int = 0

    def read(self, x0: np.ndarray) -> "Linearised":
        """Itself, with the code of a function that JAX can trace."""

        def twice(x: Any) -> tuple[Any, ...]:
            return (jnp.ravel(jnp.asarray(self.fun(x, *self.args), float)),) * 2

        if not callable(self.jac):
            with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
                self.code = as_it_is_now(jax.jacrev(pin_kinks(twice), has_aux=True), x0)
        return self

    @property
    def by_differences(self) -> bool:
        """Whether its slopes are finite differences."""
        return not callable(self.jac) and self.code is None

    def _values(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        return _dense(self.fun(x.copy(), *self.args)).ravel()

    def _differences(self, x: np.ndarray) -> np.ndarray:
        columns = []
        for step in np.diag(STEP * (1 + np.abs(x))):
            low, high = (
                (x - step, x + step)
                if self.box is None
                else np.clip([x - step, x + step], *self.box)
            )
            columns.append((self._values(high) - self._values(low)) / (np.sum(high - low) or 1))
        return np.transpose(columns)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.code is not None:
            self.calls += 1
            jacobian, values = self.code(x)
            return np.asarray(values), np.asarray(jacobian)
        values = self._values(x)
        jacobian = (
            self._differences(x) if self.by_differences else _dense(self.jac(x.copy(), *self.args))
        )
        if jacobian.size != len(values) * len(x):
            raise ValueError(
                f"jac of {self.name} has shape {jacobian.shape}, for {len(values)} values of "
                f"{len(x)} variables."
            )
        return values, jacobian.reshape(len(values), len(x))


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
        matrix = np.atleast_2d(_dense(constraint.A))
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
