"""Objectives written in NumPy or other foreign code."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._runtime.cache import as_key, form_of
from .._runtime.compile import is_transformed
from .._runtime.options import whole_number
from .host import RELAY, HostArgs
from .interface import Evaluation, Objective
from .layout import Layout, as_floats, conjugated
from .tracing import no_derivative

_FIRST_ONLY = "A BlackBox has a first derivative in x, and none in its args or of higher order."


def relaying_errors(functions: Sequence[Callable[..., Any]], call: Callable[[], Any]) -> Any:
    """`call()`, raising what any of these functions in a `BlackBox` raises while it runs."""
    if not functions:
        return call()
    with RELAY.wait(functions):
        return jax.block_until_ready(call())


def from_ticket(x: PyTree, f: Callable[..., Any], *args: Any) -> Any:
    """Stands in for a function that comes with its arguments, so that it is not compiled in."""
    return f(x, *args)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Equal to another that does the same, so that the program that calls it is used again."""

    key: Hashable
    call: Callable[..., Any] = dataclasses.field(compare=False)

    def __call__(self, *sent: Any) -> Any:
        return self.call(*sent)


def _to_words(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, jnp.uint32)


class BlackBox(Objective):
    """An objective or constraint that JAX cannot trace, called on the host.

    Args:
        f: `f(x, *args)` returns `(value, subgradient)`. It gets `x` as NumPy arrays in the form
            of `x0`, and `args` as they are; under `jit`, as NumPy copies of JAX's arrays. It
            should not depend on when or how often it is called.
        size: For a vector of constraints, their number. `f` then returns the values and their
            Jacobian, whose leading axis has this length.
    """

    f: Callable[..., Any] = eqx.field(static=True)
    size: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"BlackBox takes a function, not {type(self.f).__name__}.")
        if self.size is not None:
            whole_number("size", self.size, 1)

    def _table(self, layout: Layout, result: Any) -> np.ndarray:
        """What `f` returned, as one row for each value: that value, then its subgradient."""
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("The function in a BlackBox must return a pair (value, subgradient).")
        rows, (value, slope) = self.size or 1, result
        try:
            leaves = layout.structure.flatten_up_to(slope)
            parts = [(value, ())]
            for leaf, shape in zip(leaves, layout.shapes, strict=True):
                if shape is not None:
                    own = (np.real(leaf), -np.imag(leaf)) if shape.dtype.kind == "c" else (leaf,)
                    parts += [(part, shape.shape) for part in own]
            if any(np.iscomplexobj(part) or part is None for part, _ in parts):
                raise TypeError("it is complex or None")
            columns = [
                np.asarray(part, layout.dtype).reshape(rows, *shape) for part, shape in parts
            ]
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The function in a BlackBox must return a real scalar value and a subgradient "
                f"shaped like x, or `size` of each ({error})."
            ) from None
        return np.concatenate([column.reshape(rows, -1) for column in columns], axis=1)

    def _call(self, layout: Layout, x: Array, args: tuple) -> Float[Array, "rows n+1"]:
        arrays, rest = eqx.partition((args, layout.fixed), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [jax.lax.stop_gradient(jnp.asarray(leaf)) for leaf in (x, *leaves)]
        forms = [(leaf.shape, leaf.dtype) for leaf in leaves]
        # Callbacks run on a thread that `jax.enable_x64` does not reach, where float64 would be
        # rounded. So it crosses as pairs of 32-bit words.
        wide = [dtype in (jnp.float64, jnp.int64) for _, dtype in forms]
        shape = (self.size or 1, layout.size + 1)
        blank = Layout([None] * len(layout.fixed), layout.others, layout.shapes, layout.structure)

        def on_host(*sent: Any) -> np.ndarray:
            x, *got = (
                np.array(leaf).reshape(-1).view(dtype).reshape(form)
                for leaf, (form, dtype) in zip(sent, forms, strict=True)
            )
            args, fixed = eqx.combine(jax.tree.unflatten(structure, got), rest)
            if args and isinstance(args[0], HostArgs):
                args = args[0].redeem()
            point = eqx.tree_at(lambda layout: layout.fixed, blank, fixed).unflatten(x)
            table = np.full(shape, np.nan, blank.dtype)
            errors = RELAY.mailbox(args[0] if self.f is from_ticket else self.f)
            try:
                if errors:  # -inf ends the run at once.
                    table[:] = -np.inf
                else:
                    table = self._table(blank, self.f(point, *args))
            except BaseException as error:
                if errors is None:
                    raise
                errors.append(error)
            return np.ascontiguousarray(table).view(np.uint32)

        words = layout.dtype.itemsize // 4
        result = jax.pure_callback(
            _Callback((as_key(self.f), shape, form_of((rest, blank)), structure, *forms), on_host),
            jax.ShapeDtypeStruct((shape[0], shape[1] * words), jnp.uint32),
            *(_to_words(leaf) if w else leaf for leaf, w in zip(leaves, wide, strict=True)),
            vmap_method="sequential",
        )
        result = result.reshape(*shape, words) if words > 1 else result
        return jax.lax.bitcast_convert_type(result, layout.dtype)

    def __call__(self, x: PyTree, *args: Any) -> Array:
        """The value at `x`. Its derivative in `x` is the subgradient; there is none in `args`."""
        layout = Layout.of(x := as_floats(x), "x")
        args = args if is_transformed() else (HostArgs.holding(args),)
        arrays, rest = eqx.partition((args, layout), eqx.is_array)

        def call(x: Array, arrays: tuple) -> Array:
            args, layout = eqx.combine(arrays, rest)
            return self._call(layout, x, args)

        @jax.custom_jvp
        def value(x: Array, arrays: tuple) -> Array:
            return call(x, arrays)[:, 0]

        def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            is_zero = lambda leaf: isinstance(leaf, jax.custom_derivatives.SymbolicZero)  # noqa: E731
            if not all(map(is_zero, jax.tree.leaves(tangents[1], is_leaf=is_zero))):
                raise TypeError(_FIRST_ONLY)
            x, arrays = jax.tree.map(lambda leaf: no_derivative(leaf, _FIRST_ONLY), primals)
            table = call(x, arrays)
            return table[:, 0], table[:, 1:] @ tangents[0]

        value.defjvp(with_tangent, symbolic_zeros=True)
        values = relaying_errors([self.f], lambda: value(layout.flatten(x), arrays))
        return values[0] if self.size is None else values

    def evaluate(self, x: PyTree, *args: Any, reject_above: Float[Array, ""]) -> Evaluation:
        if self.size not in (None, 1):
            raise ValueError("A BlackBox with a size is a vector of constraints, not an objective.")
        layout = Layout.of(x, "x")
        [row] = self._call(layout, layout.flatten(x), args)
        return Evaluation(row[0], conjugated(layout.unflatten(row[1:])))
