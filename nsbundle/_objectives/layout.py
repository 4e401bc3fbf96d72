"""Between the user's pytree of variables and the solver's flat vector."""

import math
import warnings
from typing import Any

import chex
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._runtime.arrays import Vector
from .._runtime.checks import refusing
from .._runtime.compile import is_traced, is_transformed
from .._solver.oracle import Box

FROM_PAIRS = "For a (low, high) of each variable, as in SciPy, pass tuple(zip(*bounds))."


def _is_number(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):  # What `jit` makes of a Python number.
        return value.ndim == 0 and value.weak_type
    return isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)


def _is_numbers(value: Any) -> bool:
    return type(value) is list and bool(value) and all(map(_is_entry, value))


def _is_entry(value: Any) -> bool:
    return _is_number(value) or _is_numbers(value)


def as_floats(tree: PyTree) -> PyTree:
    """Numbers, lists of numbers and integer arrays as float arrays.

    Equinox modules are left as they are: their numbers and integers are settings.
    """

    def convert(leaf: Any) -> Any:
        if _is_numbers(leaf) and is_traced(leaf):
            leaf = jnp.asarray(leaf)
        elif _is_numbers(leaf):
            try:
                leaf = np.asarray(leaf)
            except ValueError:  # Ragged, so a list of arrays.
                return [convert(item) for item in leaf]
        elif not eqx.is_array(leaf) and (_is_number(leaf) or hasattr(leaf, "__array__")):
            leaf = np.asarray(leaf)
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(float)
        return leaf

    return jax.tree.map(
        convert, tree, is_leaf=lambda node: isinstance(node, eqx.Module) or _is_numbers(node)
    )


def _may_be_pairs(bounds: Any) -> bool:
    """Whether they are written as SciPy's are."""
    return type(bounds) is list and all(type(b) is tuple and len(b) == 2 for b in bounds)


def _is_complex(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def _joined(real: Any, imaginary: Any) -> Any:
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imaginary)
    return np.stack([real, imaginary], axis=-1).view(np.result_type(real, np.complex64))[..., 0]


def conjugated(tree: PyTree) -> PyTree:
    """With the conjugates of its complex arrays."""
    return jax.tree.map(lambda a: a.conj() if eqx.is_array(a) and _is_complex(a) else a, tree)


class Layout(eqx.Module):
    """Where each floating-point leaf of a pytree sits in one real vector.

    A complex leaf takes two places for each entry: all its real parts, and then the imaginary ones.
    """

    fixed: list[Array | None]  # Arrays that are not variables.
    others: tuple[Any, ...] = eqx.field(static=True)  # Leaves that are not arrays.
    shapes: tuple[jax.ShapeDtypeStruct | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree, name: str = "x0") -> "Layout":
        """The layout of `tree`, which is called `name` in error messages."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = []
        for leaf in leaves:
            if not eqx.is_inexact_array(leaf):
                shapes.append(None)
                continue
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            if jnp.finfo(dtype).dtype not in (jnp.float32, jnp.float64):
                raise TypeError(
                    f"{name} must be in float32 or float64, or complex, but it has a {dtype} leaf."
                )
            shapes.append(jax.ShapeDtypeStruct(leaf.shape, dtype))
        if not any(shape is not None and shape.size for shape in shapes):
            raise ValueError(f"{name} has no floating-point entries to optimise.")
        fixed = [x if eqx.is_array(x) and not eqx.is_inexact_array(x) else None for x in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(fixed, others, tuple(shapes), structure)

    @property
    def dtype(self) -> Any:
        """The least precise dtype among the variables, since no more accuracy can be had."""
        real = (jnp.finfo(shape.dtype).dtype for shape in self.shapes if shape is not None)
        return min(real, key=lambda dtype: dtype.itemsize)

    @property
    def size(self) -> int:
        """The number of real variables."""
        return sum(
            shape.size * (1 + _is_complex(shape)) for shape in self.shapes if shape is not None
        )

    @property
    def vector(self) -> Any:
        """The shape and dtype of the vector."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def flatten(self, tree: PyTree) -> Vector:
        """The variables of a tree of this form, as a vector."""
        xp: Any = jnp if is_traced(tree) or is_transformed() else np
        parts = []
        for leaf, shape in zip(self.structure.flatten_up_to(tree), self.shapes, strict=True):
            if shape is not None:
                leaf = xp.asarray(leaf)
                with refusing(ValueError, f"expected shape {shape.shape}, got {leaf.shape}"):
                    chex.assert_shape(leaf, shape.shape)
                own = (leaf.real, leaf.imag) if _is_complex(shape) else (leaf,)
                parts += [xp.ravel(part).astype(self.dtype) for part in own]
        return xp.concatenate(parts)

    def flatten_slope(self, gradient: PyTree) -> Vector:
        """The same for a gradient as `jax.grad` gives it, which conjugates a complex one."""
        return self.flatten(conjugated(gradient))

    def unflatten(self, x: Vector, only_variables: bool = False) -> PyTree:
        """The tree that a vector begins with; with `only_variables`, None for its other leaves."""
        leaves, start = [], 0
        for shape, fixed, other in zip(self.shapes, self.fixed, self.others, strict=True):
            if shape is None:
                leaves.append(None if only_variables else other if fixed is None else fixed)
                continue
            parts = []
            for _ in range(1 + _is_complex(shape)):
                part = x[..., start : start + shape.size].reshape(x.shape[:-1] + shape.shape)
                parts.append(part.astype(jnp.finfo(shape.dtype).dtype))
                start += shape.size
            leaves.append(_joined(*parts) if _is_complex(shape) else parts[0])
        return jax.tree.unflatten(self.structure, leaves)

    def _bound(self, bound: PyTree, missing: float, name: str) -> Any:
        """One side as a vector; in NumPy if it is concrete, so that it can be checked."""
        xp = jnp if is_traced(bound) else np
        indices = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        parts = {}

        def spread(value: Any, under: PyTree) -> None:
            for index in jax.tree.leaves(under):
                if (shape := self.shapes[index]) is not None and _is_complex(shape):
                    if value is not None and (xp is jnp or np.any(value != missing)):
                        raise ValueError("a complex variable has no order, so use constraints")
                    parts[index] = xp.full(2 * shape.size, missing, self.dtype)
                elif shape is not None:
                    side = xp.asarray(missing if value is None else value).astype(self.dtype)
                    parts[index] = xp.broadcast_to(side, shape.shape).reshape(
                        math.prod(shape.shape)
                    )

        try:
            # A list may stand for one array or match a list of arrays.
            listed = type(indices) is list and type(bound) is list
            bound = [as_floats(item) for item in bound] if listed else as_floats(bound)
            if isinstance(indices, int) and isinstance(bound, list | tuple):
                bound = xp.asarray([missing if item is None else item for item in bound])
            jax.tree.map(spread, bound, indices, is_leaf=lambda node: node is None)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"bounds: {name} must be None, a scalar, or shaped like x0 ({error})"
            ) from None
        return xp.concatenate([parts[index] for index in sorted(parts)])

    def box(self, bounds: tuple[PyTree, PyTree] | None) -> Box | None:
        """`bounds=(lower, upper)` as vectors."""
        if bounds is None:
            return None
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper). {FROM_PAIRS}")
        lower = self._bound(bounds[0], -np.inf, "lower")
        upper = self._bound(bounds[1], np.inf, "upper")
        if not is_traced((lower, upper)):
            if self.size == 2 and _may_be_pairs(bounds):
                warnings.warn(
                    f"bounds={bounds} is read as (lower, upper); as a tuple it gives no warning. "
                    + FROM_PAIRS,
                    stacklevel=2,
                )
            wrong = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
            if len(wrong):
                i = wrong[0]
                raise ValueError(
                    f"bounds: lower must not be above upper, or NaN, but variable {i} has "
                    f"lower {lower[i]} and upper {upper[i]}."
                )
        return Box(lower, upper)
