"""An objective and its constraints, as the solver's oracle on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._atoms.pieces import Pieces
from .._reading.reader import declared_pieces, find_pieces, pieces_of_maxima
from .._runtime.arrays import Scalar, Vector, count
from .._runtime.compile import is_transformed
from .._solver.oracle import Constraints, Planes, Sample
from .blackbox import BlackBox
from .captured import Captured
from .host import HostArgs
from .interface import Evaluation, Objective, differentiate, real_array, real_scalar, split_aux
from .kinks import pin_kinks
from .layout import Layout
from .sum_of_max import SumOfMax
from .tracing import trace

Function = Callable[..., Any]

FEW_ATOMS = 20
"""Planes learn so many kinks of a constraint in about as many evaluations."""

MOST_ENTRIES = 5_000_000
"""The pieces of a constraint give planes if their Jacobian has no more entries than this."""


def _functions(given: Any, name: str) -> tuple[Function, ...]:
    functions = () if given is None else given if isinstance(given, tuple | list) else (given,)
    if not all(map(callable, functions)):
        raise TypeError(f"{name} must be a function of (x, *args), or a list of such.")
    return tuple(functions)


def offers_planes(fn: Function) -> bool:
    """Whether `fn` has an `evaluate` that may stop early and give further planes."""
    return isinstance(fn, Objective) and not isinstance(fn, BlackBox | SumOfMax)


def _if_traceable(leaf: Any) -> Any:
    """Numbers, which a `Curvature` may need; only the host needs the rest."""
    return (
        leaf
        if eqx.is_array_like(leaf) and jnp.issubdtype(getattr(leaf, "dtype", float), jnp.number)
        else None
    )


class Problem(eqx.Module):
    """What the user asked to have minimised."""

    fn: Function
    args: tuple
    inequalities: tuple[Function, ...]
    equalities: tuple[Function, ...]
    host: HostArgs | None
    captured: Captured = eqx.field(static=True)
    has_aux: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        fn: Function,
        args: Any,
        constraints: Any = None,
        equalities: Any = None,
        has_aux: bool = False,
    ) -> "Problem":
        """Check and gather the arguments of `minimize`."""
        if not callable(fn):
            raise TypeError(f"fn must be a function of (x, *args), not {type(fn).__name__}.")
        if has_aux and isinstance(fn, BlackBox | SumOfMax):
            raise TypeError(f"has_aux=True does not apply to a {type(fn).__name__}.")
        # As in SciPy, anything but a tuple is one argument.
        args = args if type(args) is tuple else (args,)
        below, level = _functions(constraints, "constraints"), _functions(equalities, "equalities")
        foreign, host = [isinstance(f, BlackBox) for f in (fn, *below, *level)], None
        if any(foreign) and not is_transformed():
            host = HostArgs.holding(args)
            args = jax.tree.map(_if_traceable, args) if all(foreign) else args
        return cls(fn, args, below, level, host, Captured((fn, below, level)), bool(has_aux))

    def _args(self, fn: Function) -> tuple:
        return (self.host,) if self.host is not None and isinstance(fn, BlackBox) else self.args

    def value(self, layout: Layout, x: Vector) -> Scalar:
        """The objective, differentiable in `x` and in all that it depends on."""
        has_aux = self.has_aux and not isinstance(self.fn, Objective)
        result = split_aux(self.fn(layout.unflatten(x), *self._args(self.fn)), has_aux)[0]
        return real_scalar(result).astype(x.dtype)

    def pieces(
        self, layout: Layout, value: Callable[[], Callable], find: bool, if_smooth: bool
    ) -> Pieces | None:
        """The objective's atoms: those declared, or if we `find` any, those in `value`'s code."""
        fn, x = self.fn, jnp.zeros(layout.size, layout.dtype)
        if isinstance(fn, SumOfMax):
            return declared_pieces(
                lambda x: tuple(
                    b.astype(x.dtype) for b in fn.blocks(layout.unflatten(x), *self.args)
                ),
                x,
            )
        # An `evaluate` of the user's own may know better than the code of the value.
        if not find or (isinstance(fn, Objective) and type(fn).evaluate is not Objective.evaluate):
            return None
        return find_pieces(value(), x, if_smooth)

    def sum_of_atoms(self, layout: Layout) -> tuple[int, Pieces] | None:
        """The number and the atoms of the first inequality that sums too many for planes."""
        x, index = jnp.zeros(layout.size, layout.dtype), 0
        for fn in self.inequalities:
            if offers_planes(fn):
                index += 1
                continue
            values = trace(functools.partial(self.values_of, fn, "constraints", layout), x)
            if values.shapes.size == 1 and pieces_of_maxima(values, x) is None:
                pieces = find_pieces(lambda x, values=values: values(x)[0], x)
                if pieces and pieces.complete and sum(s[-1] for s in pieces.shapes) > FEW_ATOMS:
                    return index, pieces
            index += values.shapes.size
        return None

    def values_of(self, fn: Function, name: str, layout: Layout, x: Vector) -> Float[Array, " m"]:
        """One constraint function, with its results in a row."""
        leaves = jax.tree.leaves(fn(layout.unflatten(x), *self._args(fn)))
        parts = [jnp.ravel(real_array(leaf, name)).astype(x.dtype) for leaf in leaves]
        if not parts:
            raise TypeError(f"{name} must return real numbers, but it returned none.")
        return jnp.concatenate(parts)

    def _evaluate(self, fn: Function, layout: Layout, x: Vector, level: Scalar) -> Evaluation:
        if not isinstance(fn, Objective):
            return differentiate(fn, layout.unflatten(x), self.args, self.has_aux)
        result = fn.evaluate(layout.unflatten(x), *self._args(fn), reject_above=level)
        if not isinstance(result, Evaluation):
            raise TypeError(f"{type(fn).__name__}.evaluate must return an Evaluation.")
        return result

    def sample(
        self, layout: Layout, x: Vector, level: Scalar, weights: Array | None, find: bool
    ) -> Sample:
        """Evaluate at `x`, which is rejected if f + max(0, weights · constraints) > `level`.

        If we are to `find` pieces, those of an inequality that is a maximum each give a plane.
        """
        result = self._evaluate(self.fn, layout, x, level)
        heights, slopes = _planes(result, layout)
        exact, cost = jnp.asarray(result.exact, bool), count(result.cost)
        objective = Planes(heights, slopes, jnp.zeros((len(heights), 0), x.dtype))

        values, gradients, further, inequalities = [], [], [], 0
        named = [(fn, "constraints") for fn in self.inequalities]
        for fn, name in named + [(fn, "equalities") for fn in self.equalities]:
            index = sum(map(len, values))
            if offers_planes(fn):
                room = jnp.full((), jnp.inf, x.dtype)
                if name == "constraints" and weights is not None:
                    spare = (level - heights[0]) / weights[jnp.minimum(index, len(weights) - 1)]
                    room = jnp.where(spare < 0, -jnp.inf, spare)
                other = self._evaluate(fn, layout, x, room)
                exact, cost = exact & jnp.asarray(other.exact, bool), cost + count(other.cost)
                rows, jacobian = _planes(other, layout)
                if name == "constraints":
                    further.append(
                        (rows[1:], jacobian[1:], jnp.full(len(rows) - 1, index, jnp.int32))
                    )
                rows, jacobian = rows[:1], jacobian[:1]
            else:
                function = functools.partial(self.values_of, fn, name, layout)
                rows, jacobian = _jacobian(function, x)
                if find and name == "constraints":
                    further += _planes_of_pieces(function, x, index)
            values.append(rows)
            gradients.append(jacobian)
            inequalities += len(rows) * (name == "constraints")

        constraints = None
        if sum(map(len, values)):
            none = (heights[:0], slopes[:0], jnp.zeros(0, jnp.int32))
            extra = map(jnp.concatenate, zip(none, *further, strict=True))
            together = jnp.concatenate(values), jnp.concatenate(gradients)
            constraints = Constraints(*together, *extra, inequalities=inequalities)
        return Sample(objective, constraints, exact, cost, result.aux)


def _jacobian(fn: Callable[[Vector], Array], x: Vector) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(pin_kinks(fn), x)
    if len(values) > 4 * len(x):  # The transpose of the pull-back is the cheaper forward mode.
        push = jax.linear_transpose(lambda v: pull_back(v)[0], values)
        return values, jax.vmap(push, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))[0]
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=x.dtype))[0]


def _planes_of_pieces(fn: Callable[[Vector], Array], x: Vector, first: int) -> list[tuple]:
    """Heights, slopes and owners of the pieces of the constraints numbered from `first`."""
    if (pieces := pieces_of_maxima(fn, x)) is None:
        return []
    table = jax.eval_shape(pieces, x)
    if table.size * len(x) > MOST_ENTRIES:
        return []
    heights, slopes = _jacobian(lambda x: pieces(x).ravel(), x)
    return [(heights, slopes, first + jnp.arange(table.size, dtype=jnp.int32) % table.shape[1])]


def _planes(result: Evaluation, layout: Layout) -> tuple[Array, Array]:
    value = real_scalar(result.value).astype(layout.dtype)
    try:
        heights, slopes = value[None], layout.flatten(result.subgradient)[None]
        if result.lower_values is None:
            return heights, slopes
        lower = jnp.asarray(result.lower_values).astype(layout.dtype)
        more = eqx.filter_vmap(layout.flatten)(result.lower_subgradients)
        if lower.shape != more.shape[:1]:
            raise ValueError(f"{lower.shape} values for {len(more)} subgradients")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The subgradients of an Evaluation must be shaped like x: {error}"
        ) from None
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, jnp.minimum(lower, value))
    return jnp.concatenate([heights, lower]), jnp.concatenate([slopes, more])
