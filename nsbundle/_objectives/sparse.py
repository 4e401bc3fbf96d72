"""Lets SciPy's sparse matrices in `args` multiply JAX arrays, which they cannot do unaided."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy import sparse


def _times(matrix: Any, dense: Array) -> Array:
    entries = matrix.tocoo()
    if dense.ndim not in (1, 2) or len(dense) != matrix.shape[1]:
        raise ValueError(f"A sparse {matrix.shape} matrix cannot multiply the shape {dense.shape}.")
    data = jnp.asarray(entries.data).reshape(-1, *[1] * (dense.ndim - 1))
    with jax.numpy_dtype_promotion("standard"):
        return jax.ops.segment_sum(data * dense[entries.col], entries.row, matrix.shape[0])


def _passed_on(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
    args = tuple(item.matrix if isinstance(item, SparseMatrix) else item for item in args)
    return with_products(method(*args, **options))


class SparseMatrix:
    """Wraps a `matrix` during tracing. JAX does products with JAX arrays, and SciPy the rest."""

    __array_ufunc__ = None  # NumPy's arrays then leave a product to this class.

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return _times(self.matrix, other)
        return _passed_on(self.matrix.__matmul__, other)

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T

    dot = __matmul__

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, jax.Array) and other.ndim and sparse.isspmatrix(self.matrix):
            return self @ other  # As in SciPy's older classes.
        return _passed_on(self.matrix.__mul__, other)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.matrix, name)
        return functools.partial(_passed_on, found) if callable(found) else with_products(found)


for _name in ("abs", "add", "getitem", "neg", "pow", "radd", "rmul", "rsub", "sub", "truediv"):
    setattr(
        SparseMatrix,
        f"__{_name}__",
        lambda self, *args, name=f"__{_name}__": _passed_on(getattr(self.matrix, name), *args),
    )


def with_products(item: Any) -> Any:
    """A `SparseMatrix` for one of SciPy's, and anything else as it is."""
    return SparseMatrix(item) if sparse.issparse(item) else item
