"""Trace a function once, and use the result many times."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend import core
from jaxtyping import Array, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as a jaxpr, with the arrays that it closed over laid bare.

    Attributes:
        shapes: The shapes of the arrays that it returns.
        constants: The arrays closed over. Derivatives of a solution are taken along these.
    """

    jaxpr: Any
    shapes: PyTree
    static: PyTree
    constants: list[Array]

    def __call__(self, *inputs: Any) -> Any:
        """Evaluate for inputs like those traced."""
        arrays = jax.tree.leaves(eqx.filter(inputs, eqx.is_array))
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, self.constants))(*arrays)
        return eqx.combine(
            jax.tree.unflatten(jax.tree.structure(self.shapes), outputs), self.static
        )

    def detached(self) -> "Traced":
        """The same function, with no derivative along what it closed over."""
        constants = [
            jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
            for value in self.constants
        ]
        return dataclasses.replace(self, constants=constants)


def trace(
    fn: Callable[..., Any], *inputs: Any, rewrite: Callable[[Any], Any] = lambda j: j
) -> Traced:
    """Trace `fn` for `inputs`, and pass its jaxpr through `rewrite`."""
    closed, shapes, static = eqx.filter_make_jaxpr(fn)(*inputs)
    return Traced(rewrite(closed.jaxpr), shapes, static, list(closed.consts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def no_derivative(x: Array, reason: str) -> Array:
    """The identity, which raises with `reason` if it is differentiated."""
    return x


@no_derivative.defjvp
def _refuse(reason: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(reason)
