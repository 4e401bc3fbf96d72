"""The controller of each model as traced code, where the models' constants differ."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._blocks.block import system_of
from ..._blocks.constants import are_same
from ..._blocks.parameters import Coordinates, Layout
from ..._systems.connect import matrices
from ..._systems.state_space import StateSpace, assembled


class Schedule(eqx.Module):
    """Fixed entries are data, so models that differ in nothing else share a layout and its code.

    Each layout is a branch that builds the controller alone, and the goals' code serves them all.
    """

    layouts: tuple[Layout, ...]
    chosen: Int[np.ndarray, " places"]  # the layout of each model
    values: Float[np.ndarray, "places all"]  # of its parameters, padded
    orders: tuple[int, ...] = eqx.field(static=True)  # of each layout's controller
    n_families: int = eqx.field(static=True)

    @classmethod
    def of(cls, own: dict[int, tuple[Coordinates, int]], places: int, families: int) -> "Schedule":
        """From each model's coordinates, and the order of its controller."""
        layouts, orders, chosen = [], [], np.zeros(places, int)
        values = np.zeros((places, max(len(c.values) for c, _ in own.values())))
        for i, (coordinates, order) in own.items():
            layout = coordinates.layout
            known = [j for j, other in enumerate(layouts) if are_same(layout, other)]
            chosen[i] = known[0] if known else len(layouts)
            if not known:
                layouts, orders = [*layouts, layout], [*orders, order]
            values[i, : len(coordinates.values)] = coordinates.values
        return cls(tuple(layouts), chosen, values, tuple(orders), families)

    def controller(
        self, model: Int[Array, ""], order: int, free: Float[Array, " n"], dt: float
    ) -> StateSpace:
        """Of a model whose controller has this order, for these values of the free parameters."""
        fitting = [j for j, own in enumerate(self.orders) if own == order]
        A, B, C, D = self._switch(lambda K: matrices(K, jnp), fitting, model, free)
        return assembled(A, B, C, D, dt)

    def mean(self, fn: Callable[[StateSpace], Any], free: Float[Array, " n"]) -> Float[Array, ""]:
        """Of a function of the controller, over the nominal models."""
        one = functools.partial(self._switch, fn, list(range(len(self.layouts))), free=free)
        return jax.lax.map(one, jnp.arange(self.n_families)).mean()

    def _switch(self, fn: Callable, among: list[int], model: Any, free: Float[Array, " n"]) -> Any:
        def branch(layout: Layout, values: Array, free: Array) -> Any:
            return fn(system_of(layout.block(layout.filled(values, free))))

        index = jnp.argmax(np.array(among) == jnp.asarray(self.chosen)[model])
        branches = [functools.partial(branch, self.layouts[j]) for j in among]
        return jax.lax.switch(index, branches, jnp.asarray(self.values)[model], free)
