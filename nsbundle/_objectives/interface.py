"""The interface between an objective and the solver."""

import abc
from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._runtime.checks import refusing
from .kinks import pin_kinks


class Evaluation(eqx.Module):
    """What an objective knows at a point x.

    Attributes:
        value: f(x), or a lower bound if `exact` is false.
        subgradient: A subgradient, shaped like x.
        lower_values: Values at x of further functions that lie below f, such as the pieces of a
            maximum that are not the largest. Each gives a cutting plane. Their number is fixed;
            -inf marks an empty place.
        lower_subgradients: Their gradients: shaped like x, with a leading axis.
        exact: False if the evaluation stopped early, which it may once it knows that f(x) is
            above `reject_above`. `value` and `subgradient` then belong to a function below f,
            and `value` must be above `reject_above`.
        cost: A count of work, which is summed in `Solution.stats.cost`.
        aux: Anything; that of the point returned is `Solution.aux`.
    """

    value: Float[ArrayLike, ""]
    subgradient: PyTree
    lower_values: Float[ArrayLike, " planes"] | None = None
    lower_subgradients: PyTree = None
    exact: ArrayLike = True
    cost: ArrayLike = 0
    aux: Any = None


class Objective(eqx.Module):
    """An objective that knows more than one value and gradient.

    A subclass is called like a plain function, and overrides `evaluate` to offer several planes,
    its own subgradients, or an early exit. It can also serve as a constraint.
    """

    @abc.abstractmethod
    def __call__(self, x: PyTree, *args: Any) -> Any:
        """The value at `x`."""

    def evaluate(self, x: PyTree, *args: Any, reject_above: Float[Array, ""]) -> Evaluation:
        """Evaluate for the solver, which will reject `x` if its value is above `reject_above`.

        It must be traceable by `jax.jit`. By default it differentiates `__call__`.
        """
        return differentiate(self, x, args, has_aux=False)


def split_aux(result: Any, has_aux: bool) -> tuple[Any, Any]:
    """The value and the auxiliary data in what an objective returned."""
    if not has_aux:
        return result, None
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With has_aux=True, fn must return a pair (value, aux).")
    return result[0], result[1]


def real_array(value: Any, name: str) -> Array:
    """What the function `name` returned, checked to be real numbers."""
    if not (eqx.is_array(value) or isinstance(value, int | float | complex)):
        hint = " If it returns (value, aux), pass has_aux=True." * isinstance(value, tuple)
        raise TypeError(f"{name} must return real numbers, not {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    is_constant = not isinstance(value, jax.core.Tracer) or value.weak_type
    if is_constant and not jnp.issubdtype(value.dtype, jnp.inexact):
        return value.astype(float)
    wanted = "real numbers" if jnp.iscomplexobj(value) else "floats, which have slopes"
    with refusing(TypeError, f"{name} must return {wanted}, not {value.dtype}."):
        chex.assert_type(value, float)
    return value


def real_scalar(value: Any, name: str = "fn") -> Float[Array, ""]:
    """What the function `name` returned, checked to be one real number."""
    value = real_array(value, name)
    with refusing(ValueError, f"{name} must return a scalar, but it returned shape {value.shape}."):
        chex.assert_size(value, 1)
    return value.reshape(())


def differentiate(fn: Callable[..., Any], x: PyTree, args: tuple, has_aux: bool) -> Evaluation:
    """Evaluate a plain function, with the gradient of its active piece as subgradient."""

    def checked(x: PyTree) -> tuple[Array, Any]:
        value, aux = split_aux(fn(x, *args), has_aux)
        return real_scalar(value), aux

    (value, aux), gradient = eqx.filter_value_and_grad(pin_kinks(checked), has_aux=True)(x)
    return Evaluation(value, gradient, aux=aux)
