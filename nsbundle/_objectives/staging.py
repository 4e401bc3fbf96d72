"""From a traced problem to the functions that the solver calls: read, differentiated and lifted.

The result holds none of the user's data, so it is kept for the next call with the same code.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.pieces import Pieces
from .._atoms.table import Tabulation, room_for
from .._reading.faults import keeping_causes
from .._reading.known import knowing
from .._reading.reader import declared_pieces, find_pieces, is_smooth, pieces_of_maxima
from .._runtime.arrays import Scalar, Vector, replace
from .._runtime.cache import Recent
from .._solver.oracle import Sample
from .calls import HIGHEST_ORDER
from .fingerprint import digest, digests
from .kinks import trace_pinned
from .lifting import lifted, own_copy
from .problem import Forms, Problem
from .sampling import Maxima, sample, size_of, with_room
from .tracing import Code, Place, Traced, filled, gathered, trace

FEW_ATOMS = 20
"""Planes learn so many kinks of a constraint in about as many evaluations."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inner:
    """What the solver's own program needs of a problem, beside its samples.

    Attributes:
        held: The number and the atoms of an inequality that is a sum of many.
    """

    pieces: Pieces | Tabulation | None
    held: tuple[int, Pieces] | None
    curvature: Traced | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Merit:
    """What the derivatives of a solution need: x ↦ the value, and x ↦ both kinds of constraints."""

    value: Traced
    constraints: Traced
    has_smooth_constraints: bool


@dataclasses.dataclass(frozen=True)
class Staged:
    """A problem's functions, with places in a list of its constants followed by `numbers`.

    Attributes:
        oracle: (x, beside, level, weights) ↦ a `Sample`, for an x that may be padded. A table of
            guarded code is taken `beside` it. It is rejected if f + max(0, weights · constraints)
            is above `level`.
        found: What is known of the kinks, in a line.
    """

    oracle: Traced
    inner: Inner
    merit: Merit | None
    numbers: list[Any]
    found: str


def _sum_of_atoms(forms: Forms, maxima: list[Maxima], x: Vector) -> tuple[int, Pieces] | None:
    """The number and the atoms of the first inequality that sums too many for planes."""
    index = 0
    for form, maximum in zip(forms.inequalities, maxima, strict=True):
        if form.kind == "plain" and size_of(form) == 1 and maximum is None:
            pieces = find_pieces(lambda x, form=form: form(x)[0], x)
            if pieces and pieces.complete and sum(s[-1] for s in pieces.shapes) > FEW_ATOMS:
                return index, pieces
        index += size_of(form)
    return None


def _staged(fn: Callable[..., Any], *inputs: Any) -> Traced:
    return lifted(trace_pinned(fn, *inputs), HIGHEST_ORDER)


def _as_code(pieces: Pieces, x: Vector) -> Pieces:
    outer = _staged(pieces.outer, x, pieces.blank_values(x))
    return dataclasses.replace(pieces, arguments=_staged(pieces.arguments, x), outer=outer)


def _merit(forms: Forms, x: Vector, room: int) -> Merit:
    def constraints(point: Vector) -> tuple[Array, ...]:
        x = point[:n]
        kinds = forms.inequalities, forms.equalities
        return tuple(jnp.concatenate([x[:0], *(form(x) for form in kind)]) for kind in kinds)

    n, point = len(x), jnp.zeros(room, x.dtype)
    smooth = is_smooth(lambda x: jnp.concatenate(constraints(x)), x)

    def value(point: Vector) -> Scalar:
        # Padding stays at 0, and must not look like a direction in which x is free.
        return forms.objective(point[:n]) + (jnp.sum(point[n:] ** 2) if room > n else 0)

    return Merit(_staged(value, point), _staged(constraints, point), smooth)


def _stage(forms: Forms, x: Vector, find: bool, shared: bool, differentiable: bool) -> tuple:
    objective, pieces = forms.objective, None
    with keeping_causes() as causes:
        maxima = [
            pieces_of_maxima(form, x) if find and form.kind == "plain" else None
            for form in forms.inequalities
        ]
        held = _sum_of_atoms(forms, maxima, x) if find else None
        if objective.kind == "declared":
            pieces = declared_pieces(objective.traced, x)
        elif find and objective.kind == "plain":
            pieces = find_pieces(objective, x, if_smooth=held is not None)
    # Only the dual solver for atoms can take those of a constraint.
    held = held if pieces and pieces.complete else None
    found = "cutting planes alone" if pieces is None else str(pieces)
    found += f"; in a constraint, {held[1]}" if held else ""
    found = "; ".join([found, *causes])

    room = room_for(len(x)) if shared and held is None and forms.curvature is None else None
    tabulation = pieces and room and Tabulation.of(pieces)
    room = room if tabulation or pieces is None else None

    def oracle(point: Vector, beside: Vector, level: Scalar, weights: Array) -> Sample:
        result = sample(forms, maxima, point[: len(x)], level, weights)
        if pieces and room and tabulation:
            arguments = trace_pinned(pieces.arguments, x)
            outer = trace_pinned(pieces.outer, x, pieces.blank_values(x))
            pinned = dataclasses.replace(pieces, arguments=arguments, outer=outer)
            result = replace(
                result,
                table=tabulation.table(
                    pinned, (beside if pieces.guarded else point)[: len(x)], room
                ),
            )
        return result if room is None else with_room(result, room)

    weights = sum(map(size_of, (*forms.inequalities, *forms.equalities)))
    inputs = (
        jax.ShapeDtypeStruct(shape, x.dtype) for shape in (*[(room or len(x),)] * 2, (), (weights,))
    )
    inner = Inner(
        pieces=tabulation or (pieces and _as_code(pieces, x)),
        held=held and (held[0], _as_code(held[1], x)),
        curvature=forms.curvature and lifted(forms.curvature),
    )
    merit = _merit(forms, x, room or len(x)) if differentiable else None
    return (lifted(trace(oracle, *inputs)), inner, merit), found


def _pattern(value: Any) -> Hashable:
    """What the reader may have used of a constant: integers, and the zeros of a matrix."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value.dtype, np.dtype):
        return None
    if jnp.issubdtype(value.dtype, jnp.inexact):
        if value.ndim != 2 or 2 * np.count_nonzero(value := np.asarray(value)) > value.size:
            return None
        value = np.packbits(value != 0)
    return hashlib.sha256(np.ascontiguousarray(value).data).digest()


_STAGED = Recent(64)


def stage(problem: Problem, find: bool, shared: bool, differentiable: bool) -> Staged:
    """Prepare `problem`. If `shared`, a small one is padded, so that others can use its solver."""
    visible = [
        value if known else None
        for value, known in zip(problem.constants, problem.known, strict=True)
    ]
    patterns = tuple(None if value is None else _pattern(value) for value in visible)

    # The reader sees the arrays inside inner calls, so their entries belong to the key.
    leaves, structure = jax.tree.flatten(problem.forms)
    order = HIGHEST_ORDER if differentiable else 1
    parts = [leaf.parts(order) if isinstance(leaf, Code) else (leaf, ()) for leaf in leaves]
    arrays = [array for _, inner in parts for array in inner]
    entries = digests(arrays)

    def make() -> Staged:
        results = []

        def with_tracers(constants: list[Array], x: Vector) -> None:
            pairs = zip(constants, visible, strict=True)
            with knowing({id(tracer): value for tracer, value in pairs if value is not None}):
                functions, found = _stage(
                    filled(problem.forms, constants), x, find, shared, differentiable
                )
            (oracle, inner, merit), whole = gathered(functions, constants)
            results.append(Staged(oracle, inner, merit, whole[len(constants) :], found))

        forms = [jax.typeof(value) for value in problem.constants]
        with jax.default_matmul_precision("highest"), jax.disable_jit(False):
            jax.make_jaxpr(with_tracers)(forms, problem.layout.vector)
        # What is kept names the caller's arrays by their places, and each call brings its own.
        places = {key: Place(index) for index, key in enumerate(entries)}
        numbers = [places.get(digest(value)) or own_copy(value) for value in results[0].numbers]
        return dataclasses.replace(results[0], numbers=numbers)

    wide = jax.dtypes.canonicalize_dtype(np.float64)
    code = structure, *(key for key, _ in parts)
    kept = _STAGED.get((code, entries, patterns, find, shared, differentiable, wide), make)
    numbers = [arrays[item.index] if isinstance(item, Place) else item for item in kept.numbers]
    return dataclasses.replace(kept, numbers=numbers)
