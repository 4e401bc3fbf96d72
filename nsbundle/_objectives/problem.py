"""The user's functions, traced at every call as functions of a flat vector.

Tracing takes milliseconds, and shows each function as it is now, whatever it reads. What it closes
over becomes a list of constants, and the rest is the key under which later work is kept.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.sparse import issparse

from .._atoms.pieces import MOST_FORMED
from .._runtime.arrays import Scalar, Vector, arrays_in, count, is_numeric, leaves_in, on_device
from .._runtime.checks import refusing
from .._runtime.compile import is_transformed
from .blackbox import BlackBox, from_ticket
from .curvature import Curvature
from .host import HostArgs
from .interface import Evaluation, Objective, real_array, real_scalar, split_aux
from .layout import Layout
from .sparse import with_products
from .sum_of_max import SumOfMax
from .tracing import Traced, gathered, trace

Function = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """One of the user's functions.

    Attributes:
        kind: What `traced` gives. For "plain" code, x ↦ its values and aux; for "declared" pieces,
            x ↦ their blocks; for an "oracle", (x, level) ↦ heights, slopes, exact, cost and aux.
        values: x ↦ an oracle's values, if derivatives may be asked for.
    """

    kind: Literal["plain", "declared", "oracle"]
    traced: Traced
    values: Traced | None = None

    def __call__(self, x: Vector) -> Array:
        """Its values."""
        if self.kind == "declared":
            return functools.reduce(jnp.add, (jnp.sum(jnp.max(b, axis=1)) for b in self.traced(x)))
        return self.traced(x)[0] if self.values is None else self.values(x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forms:
    """All of a problem's functions."""

    objective: Form
    inequalities: tuple[Form, ...]
    equalities: tuple[Form, ...]
    curvature: Traced | None


def _functions(given: Any, name: str) -> tuple[Function, ...]:
    functions = () if given is None else given if isinstance(given, tuple | list) else (given,)
    if not all(map(callable, functions)):
        raise TypeError(f"{name} must be a function of (x, *args), or a list of such.")
    return tuple(functions)


def _has_sparse(items: tuple) -> bool:
    return any(map(issparse, leaves_in(items)))


def _on_device(item: Any) -> Any:
    """With JAX's arrays for NumPy's, so that code may index them by what it computes."""
    if any(map(is_numeric, arrays_in((item,)))):
        item = on_device(item)
    return jax.tree.map(with_products, item) if _has_sparse((item,)) else item


def _advise(error: Exception, arguments: int) -> None:
    """Add a note to the errors that newcomers meet."""
    errors = jax.errors
    if isinstance(error, errors.TracerArrayConversionError | errors.ConcretizationTypeError):
        error.add_note(
            "nsbundle traces your function. Use jax.numpy for NumPy, and jnp.maximum and jnp.where "
            "for Python's max and if. Pass SciPy's sparse matrices in args. For other code, use "
            "nsbundle.BlackBox or scipy_method."
        )
    elif isinstance(error, TypeError) and "positional argument" in str(error):
        error.add_note(
            f"The objective and every constraint are called with x and all of args ({arguments})."
        )


def _planes(result: Evaluation, layout: Layout) -> tuple[Array, Array]:
    value = real_scalar(result.value).astype(layout.dtype)
    try:
        heights, slopes = value[None], layout.flatten_slope(result.subgradient)[None]
        if result.lower_values is None:
            return heights, slopes
        lower = jnp.asarray(result.lower_values).astype(layout.dtype)
        more = eqx.filter_vmap(layout.flatten_slope)(result.lower_subgradients)
        with refusing(ValueError, f"{lower.shape} values for {len(more)} subgradients"):
            chex.assert_shape(lower, more.shape[:1])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The subgradients of an Evaluation must be shaped like x: {error}"
        ) from None
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, jnp.minimum(lower, value))
    return jnp.concatenate([heights, lower]), jnp.concatenate([slopes, more])


@dataclasses.dataclass
class _Tracing:
    """Traces functions for one layout, and keeps what is not an array in the objective's aux."""

    layout: Layout
    differentiable: bool
    aux: tuple[Any, Any] = (jax.tree.structure(None), None)

    def _arrays_of(self, aux: Any) -> list[Array]:
        arrays, rest = eqx.partition(aux, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self.aux = structure, rest
        return leaves

    def _oracle(self, fn: Objective, args: tuple, values: Callable, with_aux: bool) -> Form:
        layout = self.layout

        def evaluate(x: Vector, level: Scalar) -> tuple:
            result = fn.evaluate(layout.unflatten(x), *args, reject_above=level)
            if not isinstance(result, Evaluation):
                raise TypeError(f"{type(fn).__name__}.evaluate must return an Evaluation.")
            aux = self._arrays_of(result.aux) if with_aux else []
            exact = jnp.asarray(result.exact, bool)
            return *_planes(result, layout), exact, count(result.cost), aux

        traced = trace(evaluate, layout.vector, jax.ShapeDtypeStruct((), layout.dtype))
        return Form("oracle", traced, trace(values, layout.vector) if self.differentiable else None)

    def objective(self, fn: Function, args: tuple, has_aux: bool) -> Form:
        layout, own = self.layout, isinstance(fn, Objective)

        def value(x: Vector) -> tuple[Scalar, Any]:
            result, aux = split_aux(fn(layout.unflatten(x), *args), has_aux and not own)
            return real_scalar(result).astype(x.dtype), aux

        def plain(x: Vector) -> tuple[Scalar, list[Array]]:
            result, aux = value(x)
            return result, self._arrays_of(aux)

        def blocks(x: Vector) -> tuple[Array, ...]:
            assert isinstance(fn, SumOfMax)
            return tuple(block.astype(x.dtype) for block in fn.blocks(layout.unflatten(x), *args))

        if isinstance(fn, SumOfMax):
            return Form("declared", trace(blocks, layout.vector))
        # An `evaluate` of the user's own may know better than the code of the value.
        if isinstance(fn, Objective) and type(fn).evaluate is not Objective.evaluate:
            return self._oracle(fn, args, lambda x: value(x)[0], with_aux=True)
        return Form("plain", trace(plain, layout.vector))

    def constraint(self, fn: Function, args: tuple, name: str) -> Form:
        def values(x: Vector) -> Float[Array, " m"]:
            leaves = jax.tree.leaves(fn(self.layout.unflatten(x), *args))
            parts = [jnp.ravel(real_array(leaf, name)).astype(x.dtype) for leaf in leaves]
            if not parts:
                raise TypeError(f"{name} must return real numbers, but it returned none.")
            return jnp.concatenate(parts)

        if isinstance(fn, Objective) and not isinstance(fn, BlackBox | SumOfMax):
            return self._oracle(fn, args, values, with_aux=False)
        return Form("plain", trace(lambda x: (values(x), []), self.layout.vector))


@dataclasses.dataclass(frozen=True)
class Problem:
    """What the user asked to have minimised.

    Attributes:
        forms: With places in `constants`.
        known: Which constants the reader may look at. New real data in `args` must not recompile.
        aux: The structure of the arrays in the objective's auxiliary data, and its other leaves.
        foreign: The functions in `BlackBox`es...
        tickets: ...and what keeps them and their arguments on the host.
    """

    layout: Layout
    forms: Forms
    constants: list[Any]
    known: tuple[bool, ...]
    aux: tuple[Any, Any]
    foreign: Sequence[Function]
    tickets: list[HostArgs]

    @classmethod
    def of(
        cls,
        layout: Layout,
        fn: Function,
        args: Any,
        constraints: Any = None,
        equalities: Any = None,
        has_aux: bool = False,
        curvature: Any = None,
        differentiable: bool = False,
    ) -> "Problem":
        """Check and trace the arguments of `minimize`."""
        if not callable(fn):
            raise TypeError(f"fn must be a function of (x, *args), not {type(fn).__name__}.")
        if has_aux and isinstance(fn, BlackBox | SumOfMax):
            raise TypeError(f"has_aux=True does not apply to a {type(fn).__name__}.")
        # As in SciPy, anything but a tuple is one argument.
        args = args if type(args) is tuple else (args,)
        below, level = _functions(constraints, "constraints"), _functions(equalities, "equalities")
        boxes = [f for f in (fn, *below, *level) if isinstance(f, BlackBox)]
        tickets = {} if is_transformed() else {id(b): HostArgs.holding((b.f, *args)) for b in boxes}
        unknown: list[Any] = []

        def traced(convert: Callable[[Any], Any]) -> tuple[Forms, Any]:
            converted = functools.cache(lambda: tuple(map(convert, args)))

            def call(f: Function) -> tuple[Function, tuple]:
                if isinstance(f, BlackBox) and id(f) in tickets:
                    pair = BlackBox(from_ticket, size=f.size), (_on_device(tickets[id(f)]),)
                else:
                    pair = convert(f), converted()
                unknown.extend(arrays_in((pair[0], *pair[1])))
                return pair

            tracing = _Tracing(_on_device(layout), differentiable)
            with jax.default_matmul_precision("highest"):  # A GPU would round float32 to 10 bits.
                forms = Forms(
                    tracing.objective(*call(fn), bool(has_aux)),
                    tuple(tracing.constraint(*call(f), "constraints") for f in below),
                    tuple(tracing.constraint(*call(f), "equalities") for f in level),
                    convert(curvature)._traced(layout, converted())
                    if isinstance(curvature, Curvature)
                    else None,
                )
            return forms, tracing.aux

        try:
            forms, aux = traced(_on_device)
        except Exception as error:
            _advise(error, len(args))
            # The code may need NumPy's arrays as they are, to branch on them or to size others.
            if not (any(map(is_numeric, arrays_in((fn, *args)))) or _has_sparse(args)):
                raise
            try:
                forms, aux = traced(lambda item: item)
            except Exception:
                raise error from error.__cause__
        forms, constants = gathered(forms)
        # The band of a large problem is worth compiling for, and indices may show it.
        banded = layout.size > MOST_FORMED
        hidden = {id(a) for a in unknown if not (banded and jnp.issubdtype(a.dtype, jnp.integer))}
        known = tuple(id(value) not in hidden for value in constants)
        return cls(layout, forms, constants, known, aux, [b.f for b in boxes], [*tickets.values()])

    def aux_of(self, arrays: list[Any]) -> Any:
        """The objective's auxiliary data, from its arrays."""
        return eqx.combine(self.aux[0].unflatten(arrays), self.aux[1])
