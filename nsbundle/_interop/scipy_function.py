"""A function that was given to SciPy, with its slopes: from `jac`, from JAX, or by differences.

SciPy promises to call it with NumPy's arrays, and it may do anything else with a tracer: catch the
error and return a penalty, take another branch, or read a state that changes later. So its trace
is held against real calls, and dropped at the first that disagrees.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._objectives.kinks import pin_kinks
from .._objectives.lifting import as_it_is_now, own_copy
from .._objectives.tracing import Traced, trace

Point = Float[np.ndarray, " n"]
Values = Float[np.ndarray, " m"]
Jacobian = Float[np.ndarray, "m n"]

STEP = np.finfo(float).eps ** (1 / 3) / 100
"""Of a central difference, relative to 1 + |x|. It is short, so that it seldom crosses a kink."""

BESIDE = 1e-3
"""How far from a result its neighbours lie, relative to 1 + |x|. A slope shows above rounding."""


class FalseTrace(Exception):
    """A trace was not the function, and has been dropped. What was found with it is void."""


def dense(matrix: Any) -> np.ndarray:
    """Any of SciPy's matrices, or a number, as an array."""
    if isinstance(matrix, LinearOperator):
        matrix = matrix @ np.eye(matrix.shape[1])
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


@dataclasses.dataclass
class _Trace:
    """What JAX saw of a function.

    Attributes:
        values: x ↦ its values.
        linearised: x ↦ its Jacobian and values, compiled.
        sizes: The largest of each value that real calls have confirmed.
        in_jax: Whether real calls compute with JAX. They are then slow, and may each compile.
    """

    values: Traced
    linearised: Callable[[Point], Any]
    sizes: Values | None = None
    in_jax: bool = False

    @classmethod
    def of(cls, fn: Callable[[Any], Any], x: Point) -> "_Trace | None":
        try:
            with jax.default_matmul_precision("highest"):
                values = trace(lambda x: jnp.ravel(jnp.asarray(fn(x), float)), x)
            values = Traced(values.code, list(map(own_copy, values.constants)))
            twice = pin_kinks(lambda x: (values(x),) * 2)
            return cls(values, as_it_is_now(jax.jacrev(twice, has_aux=True), x))
        except Exception:  # An error that is not the tracer's doing comes again in a real call.
            return None

    def __call__(self, x: Point) -> tuple[Values, Jacobian]:
        jacobian, values = self.linearised(x)
        return np.asarray(values), np.asarray(jacobian)

    def agrees(self, x: Point, result: Any) -> bool:
        """Whether a real call's `result` differs by no more than another order of rounding can."""
        real, (values, jacobian) = dense(result).ravel(), self(x)
        if real.shape != values.shape:
            return False
        eps = np.finfo(np.float32 if getattr(result, "dtype", None) == np.float32 else float).eps
        size, slopes = (np.where(np.isfinite(a), np.abs(a), 0) for a in (real, jacobian))
        self.sizes = size if self.sizes is None else np.maximum(self.sizes, size)
        self.in_jax = isinstance(result, jax.Array)
        # Near a zero, terms cancel that are as large as the values elsewhere.
        slack = np.sqrt(eps) * (size + slopes @ np.abs(x)) + 100 * eps * self.sizes
        return bool(np.isclose(values, real, rtol=0, atol=slack, equal_nan=True).all())


@dataclasses.dataclass
class Linearised:
    """x ↦ (values, Jacobian): from `jac`, or else from JAX, or else by finite differences.

    Attributes:
        array: Makes the argument of a real call.
        calls: The number of real calls.
    """

    fun: Callable
    jac: Any
    args: tuple
    name: str
    box: tuple[Point, Point] | None
    trace: _Trace | None = None
    array: Callable[[Point], Any] = np.array
    calls: int = 0

    def read(self, x0: Point) -> "Linearised":
        """Itself, with a trace if it needs one and JAX can make one."""
        if not callable(self.jac):
            self.trace = _Trace.of(lambda x: self.fun(x, *self.args), x0)
        return self

    @property
    def by_differences(self) -> bool:
        """Whether its slopes are finite differences."""
        return not callable(self.jac) and self.trace is None

    def _call(self, x: Point) -> Any:
        self.calls += 1
        try:
            return self.fun(self.array(x), *self.args)
        except (AttributeError, TypeError):
            if self.trace is None or self.calls > 1:
                raise
        self.array = jnp.asarray  # It took a tracer, so it may need JAX's arrays, as for `x.at`.
        return self._call(x)

    def values(self, x: Point) -> Values:
        """From a real call."""
        return dense(self._call(x)).ravel()

    def _inside(self, x: Point) -> Point:
        return x if self.box is None else np.clip(x, *self.box)

    def _compare(self, x: Point) -> None:
        if self.trace is not None and not self.trace.agrees(x, self._call(x)):
            self.trace = None
            raise FalseTrace

    def visit(self, x: Point) -> None:
        """Check the trace at a point of the run; only at the first, if real calls are JAX's."""
        if self.trace is not None and not self.trace.in_jax:
            self._compare(x)

    def confirm(self, x: Point, with_neighbours: bool) -> None:
        """Check the trace at a result. Its neighbours show whether the slopes were true as well."""
        self._compare(x)
        if with_neighbours:
            step = BESIDE * (1 + np.abs(x)) * np.random.default_rng(0).uniform(-1, 1, len(x))
            self._compare(self._inside(x + step))
            self._compare(self._inside(x - step))

    def _differences(self, x: Point) -> Jacobian:
        columns = []
        for step in np.diag(STEP * (1 + np.abs(x))):
            low, high = self._inside(x - step), self._inside(x + step)
            columns.append((self.values(high) - self.values(low)) / (np.sum(high - low) or 1))
        return np.transpose(columns)

    def __call__(self, x: Point) -> tuple[Values, Jacobian]:
        self.visit(x)
        if self.trace is not None:
            return self.trace(x)
        values = self.values(x)
        jacobian = (
            self._differences(x) if self.by_differences else dense(self.jac(x.copy(), *self.args))
        )
        if jacobian.size != len(values) * len(x):
            raise ValueError(
                f"jac of {self.name} has shape {jacobian.shape}, for {len(values)} values of "
                f"{len(x)} variables."
            )
        return values, jacobian.reshape(len(values), len(x))
