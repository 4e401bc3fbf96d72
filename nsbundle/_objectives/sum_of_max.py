"""Objectives whose smooth pieces are known."""

from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._runtime.checks import refusing
from .interface import Objective, real_array, real_scalar
from .layout import as_floats

Function = Callable[..., Any]
Blocks = tuple[Float[Array, "terms pieces"], ...]


class SumOfMax(Objective):
    """`smooth` plus the sum, over terms, of the largest piece of each.

    `minimize` finds such pieces in plain code by itself. Declare them where it cannot tell that
    they are smooth. Sums and nonnegative multiples are again a `SumOfMax`, and a plain function
    that is added counts as smooth.

    Args:
        pieces: `pieces(x, *args)` returns an array `[terms, pieces]`, or a tuple of such. Each
            entry must be smooth in `x`; -inf pads a term that has fewer pieces.
        smooth: `smooth(x, *args)` returns a scalar.
    """

    pieces: Function
    smooth: Function | None = None

    def __check_init__(self) -> None:
        if not callable(self.pieces) or not (self.smooth is None or callable(self.smooth)):
            raise TypeError("SumOfMax takes functions of (x, *args) as pieces and smooth.")

    def blocks(self, x: PyTree, *args: Any) -> Blocks:
        """All pieces, with the smooth part as a term of one piece."""
        result = self.pieces(x, *args)
        parts = result if isinstance(result, tuple | list) else (result,)
        blocks = [real_array(part, "pieces") for part in parts]
        with refusing(
            ValueError,
            "pieces must return an array [terms, pieces], or a tuple of such, but it returned "
            f"shapes {[block.shape for block in blocks]}. For one maximum use values[None, :].",
        ):
            chex.assert_scalar_positive(len(blocks))
            chex.assert_rank(blocks, 2)
            for block in blocks:
                chex.assert_axis_dimension_gt(block, 1, 0)
        if self.smooth is not None:
            blocks.append(real_scalar(self.smooth(x, *args), "smooth").reshape(1, 1))
        return tuple(block for block in blocks if block.size) or (
            jnp.zeros((1, 1), blocks[0].dtype),
        )

    def __call__(self, x: PyTree, *args: Any) -> Float[Array, ""]:
        first, *rest = (jnp.sum(jnp.max(block, axis=1)) for block in self.blocks(x, *args))
        return sum(rest, first)

    def __add__(self, other: "SumOfMax | Function") -> "SumOfMax":
        if isinstance(other, SumOfMax):
            return SumOfMax(_Sum((self, other)))
        if isinstance(other, int | float):  # So that the builtin `sum` works.
            return self if other == 0 else SumOfMax(_Sum((self,)), _Constant(other))
        if isinstance(other, Objective) or not callable(other):
            return NotImplemented
        return SumOfMax(_Sum((self,)), other)

    __radd__ = __add__

    def __mul__(self, weight: ArrayLike) -> "SumOfMax":
        if jnp.ndim(weight) != 0:
            raise ValueError("A SumOfMax can only be multiplied by a scalar.")
        if not isinstance(weight, jax.core.Tracer) and not weight >= 0:  # pyright: ignore
            raise ValueError(f"A SumOfMax can only be multiplied by a weight >= 0, not {weight}.")
        return SumOfMax(_Multiple(self, jnp.asarray(weight)))

    __rmul__ = __mul__
    __array_ufunc__ = None  # Have NumPy scalars defer to __rmul__.


class _Constant(eqx.Module):
    value: float

    def __call__(self, x: PyTree, *args: Any) -> float:
        return float(self.value)


class _Sum(eqx.Module):
    parts: tuple[SumOfMax, ...]

    def __call__(self, x: PyTree, *args: Any) -> Blocks:
        return tuple(block for part in self.parts for block in part.blocks(x, *args))


class _Multiple(eqx.Module):
    part: SumOfMax
    weight: Array

    def __call__(self, x: PyTree, *args: Any) -> Blocks:
        def scaled(block: Array) -> Array:
            # A negative weight would turn maxima into minima, and still give a plausible answer.
            weight = jnp.where(self.weight >= 0, self.weight, jnp.nan).astype(block.dtype)
            padding = block == -jnp.inf
            return jnp.where(padding, -jnp.inf, weight * jnp.where(padding, 0, block))

        return tuple(map(scaled, self.part.blocks(x, *args)))


class _Residuals(eqx.Module):
    fn: Function | None
    arrange: Callable[[Array], Array] = eqx.field(static=True)

    def __call__(self, x: PyTree, *args: Any) -> Array:
        if self.fn is None:
            result = eqx.filter(as_floats(x), eqx.is_inexact_array)
        else:
            result = self.fn(x, *args)
        leaves = [jnp.ravel(real_array(leaf, "residuals")) for leaf in jax.tree.leaves(result)]
        return self.arrange(jnp.concatenate(leaves))


def _both_signs(r: Array) -> Array:
    return jnp.stack([r, -r], axis=1)


def _all_signs(r: Array) -> Array:
    return jnp.concatenate([r, -r])[None]


def _with_zero(r: Array) -> Array:
    return jnp.stack([jnp.zeros_like(r), 1 - r], axis=1)


def l1_norm(residuals: Function | None = None) -> SumOfMax:
    """Σ|r_i| for the smooth `r = residuals(x, *args)`; by default, for `x` itself."""
    return SumOfMax(_Residuals(residuals, _both_signs))


def max_norm(residuals: Function | None = None) -> SumOfMax:
    """max|r_i| for the smooth `r = residuals(x, *args)`; by default, for `x` itself."""
    return SumOfMax(_Residuals(residuals, _all_signs))


def hinge_loss(margins: Function) -> SumOfMax:
    """Σ max(0, 1 - m_i) for the smooth `m = margins(x, *args)`, such as label times score."""
    return SumOfMax(_Residuals(margins, _with_zero))
