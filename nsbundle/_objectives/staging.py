"""*Staging* turns a traced problem into the functions that the solver calls.

It reads the kinks, differentiates, and lifts the numbers out of the code (see `lifting.py`). The
main result is the *oracle*, which evaluates the whole problem at a point. The result holds none of
the user's data, so it is cached for the next call with the same code.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.padding import Padding, room_for
from .._atoms.pieces import Pieces
from .._reading.faults import Unheld, falling_back, keeping_causes
from .._reading.known import knowing
from .._reading.reader import (
    declared_pieces,
    find_pieces,
    read_problem,
)
from .._runtime.arrays import Scalar, Vector, epsilon, replace
from .._runtime.cache import Recent
from .._runtime.memory import refuse_if_too_large
from .._runtime.placement import has_float64
from .._solver.oracle import Question, Sample
from .calls import HIGHEST_ORDER
from .fingerprint import digest, digests
from .kinks import pin_kinks, trace_pinned
from .lifting import lifted, own_copy
from .lines import Culprit
from .problem import Forms, Problem
from .sampling import sample, size_of, values_alone, with_expansion, with_room
from .tracing import Code, Place, Traced, filled, gathered, trace
from .widening import widened

PER_CONSTRAINT = 500
"""The bytes that a solve needs for each constraint, at the least."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inner:
    """What the solver's own program needs of a problem, beside its samples.

    Attributes:
        pieces: The code of the pieces. None if the matrices in each sample are enough.
        second_order: Whether the whole problem was read, so that it needs no planes.
    """

    pieces: Pieces | None
    curvature: Traced | None
    second_order: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Merit:
    """The functions that are needed to differentiate a solution.

    Attributes:
        value: x ↦ the objective's value.
        constraints: x ↦ the inequalities and the equalities.
        aux: x ↦ the objective's auxiliary data, if they come from plain code.
        pieces: The pieces of the whole problem, to which the solver's multipliers belong. None if
            it was not read whole, was padded, or treats points apart as `where(x == 0, ...)` does.
        declared: Whether the user declared the pieces, so that their smoothness is unchecked.
    """

    value: Traced
    constraints: Traced
    aux: Traced | None
    pieces: Pieces | None
    declared: bool


@dataclasses.dataclass(frozen=True)
class Staged:
    """A problem's staged functions. Their `Place`s index the problem's constants plus `numbers`.

    Attributes:
        oracle: A `Question` ↦ a `Sample`, for an x that may be padded.
        found: What is known of the kinks, in a line.
        culprit: An operation whose kink no atom can model, if there is one.
    """

    oracle: Traced
    inner: Inner
    merit: Merit | None
    numbers: list[Any]
    found: str
    culprit: Culprit | None


def _staged(fn: Callable[..., Any], *inputs: Any) -> Traced:
    return lifted(trace_pinned(fn, *inputs), HIGHEST_ORDER)


def _as_code(pieces: Pieces, x: Vector, convert: Callable[..., Any] = _staged) -> Pieces:
    """The pieces, with each of their functions replaced by `convert(fn, *inputs)`."""
    outer = convert(pieces.outer, x, pieces.blank_values(x))
    if (nest := pieces.nest) is None:
        return replace(pieces, arguments=convert(pieces.arguments, x), outer=outer)
    code = convert(nest.code, x, nest.settings(x))
    return replace(pieces, arguments=replace(nest, code=code), outer=outer)


def _merit(forms: Forms, x: Vector, room: int, pieces: Pieces | None) -> Merit:
    def constraints(point: Vector) -> tuple[Array, ...]:
        x = point[:n]
        kinds = forms.inequalities, forms.equalities
        return tuple(jnp.concatenate([x[:0], *(form(x) for form in kind)]) for kind in kinds)

    n, point = len(x), jnp.zeros(room, x.dtype)
    objective = forms.objective

    def value(point: Vector) -> Scalar:
        # Padding stays at 0, and must not look like a direction in which x is free.
        return objective(point[:n]) + (jnp.sum(point[n:] ** 2) if room > n else 0)

    has_aux = objective.kind == "plain" and objective.traced.shapes[1]
    return Merit(
        _staged(value, point),
        _staged(constraints, point),
        _staged(lambda point: objective.traced(point[:n])[1], point) if has_aux else None,
        pieces and _as_code(pieces, x),
        objective.kind == "declared",
    )


def _read(forms: Forms, x: Vector, find: bool, wide: bool) -> tuple[Pieces | None, bool]:
    """The pieces, and whether they are the whole problem.

    Only the model of pieces takes a whole problem, and it works in float64. `wide` says whether the
    device has float64.
    """
    objective, constraints = forms.objective, (*forms.inequalities, *forms.equalities)
    declared, readable = objective.kind == "declared", find and objective.kind == "plain"
    if (
        wide
        and (declared or readable)
        and all(find and form.kind == "plain" for form in constraints)
    ):
        with falling_back():
            fn = objective.traced if declared else objective
            if whole := read_problem(fn, forms.inequalities, forms.equalities, x, declared):
                return whole, True
    if declared:
        return declared_pieces(objective.traced, x), False
    return find_pieces(objective, x) if readable else None, False


def _working(fn: Callable[..., Any], dtype: Any, *inputs: Any) -> Callable[..., Any]:
    """`fn`, traced for `inputs` with `trace_pinned` and lifted, then made to work in `dtype`."""
    traced = _staged(fn, *inputs)
    return traced if dtype == jax.tree.leaves(inputs)[0].dtype else widened(traced)


def _second_order(forms: Forms, pieces: Pieces, x: Vector) -> tuple[Callable, Pieces]:
    """The oracle of a problem that was read whole, and its pieces; both in float64."""
    dtype = np.dtype(np.float64)
    code = _as_code(pieces, x, lambda fn, *inputs: _working(fn, dtype, *inputs))
    plain = functools.partial(values_alone, forms)
    aux = [leaf.dtype for leaf in jax.eval_shape(plain, x).aux]
    plain = _working(plain, dtype, x)

    def oracle(question: Question) -> Sample:
        result = plain(question.x)
        result = replace(result, aux=[a.astype(d) for a, d in zip(result.aux, aux, strict=True)])
        return with_expansion(result, lambda x: plain(x).value, code, question, True, epsilon(x))

    return oracle, code


def _first_order(forms: Forms, pieces: Pieces | None, x: Vector) -> tuple:
    """The oracle for cutting planes, and any pieces that are modelled beside the planes."""
    code = pieces and _as_code(pieces, x)

    def oracle(question: Question) -> Sample:
        result = sample(forms, question)
        if code is None:
            return result
        return with_expansion(result, pin_kinks(forms.objective), code, question, False, epsilon(x))

    return oracle, code


def _padded(
    oracle: Callable[[Question], Sample], n: int, room: int, padding: Padding | None
) -> Callable:
    """The oracle, for questions and samples that are padded from `n` variables to `room`."""

    def answer(asked: Question) -> Sample:
        twice = bool(asked.multipliers)
        multipliers = padding.unpadded(asked.multipliers) if padding and twice else ()
        result = oracle(
            replace(asked, x=asked.x[:n], beside=asked.beside[:n], multipliers=multipliers)
        )
        if padding is not None and result.expansion is not None:
            result = replace(result, expansion=padding.expansion(result.expansion, twice))
        return with_room(result, room)

    return answer


def _stage(
    forms: Forms, x: Vector, find: bool, shared: bool, differentiable: bool, wide: bool
) -> tuple:
    with keeping_causes() as causes:
        pieces, whole = _read(forms, x, find, wide)
    unheld = next((cause for cause in causes if isinstance(cause, Unheld)), None)
    phrases = [cause for cause in causes if isinstance(cause, str)]
    found = "cutting planes alone" if pieces is None else str(pieces)
    found += "; cutting planes for the rest" * bool(pieces and pieces.complete and not whole)

    n, formed = len(x), pieces is not None and pieces.is_formed(len(x))
    room = room_for(n) if shared and forms.curvature is None else None
    padding = Padding.of(pieces, room) if pieces and room and formed else None
    room = room if padding or pieces is None else None
    if pieces and whole:
        (oracle, code), dtype, weights = _second_order(forms, pieces, x), np.float64, 0
        shapes = [pieces.shapes[index] for index in pieces.held_blocks]
        shapes[: pieces.kink_blocks] = padding.shapes if padding else shapes[: pieces.kink_blocks]
    else:
        (oracle, code), dtype, shapes = _first_order(forms, pieces, x), x.dtype, []
        weights = sum(map(size_of, (*forms.inequalities, *forms.equalities)))

    def form(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    known = pieces if pieces and whole and not (padding or pieces.guarded) else None
    merit = _merit(forms, x, room or n, known) if differentiable else None
    curvature = forms.curvature and lifted(forms.curvature)
    point, blocks = form(room or n), tuple(form(*shape) for shape in shapes)
    with jax.enable_x64(True) if dtype != x.dtype else contextlib.nullcontext():
        question = Question(point, point, form(), form(weights), form(), blocks)
        oracle = trace(oracle if room is None else _padded(oracle, n, room, padding), question)
        code = code if code and (code.nest or not formed) else None
        if code and dtype != x.dtype:
            code = _as_code(code, point, trace)
    inner = Inner(code, curvature, whole)
    return (oracle if whole else lifted(oracle), inner, merit), "; ".join([found, *phrases]), unheld


def _pattern(value: Any) -> Hashable:
    """A hash of what the reader may use of a constant: its integers, or a sparse matrix's zeros."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value.dtype, np.dtype):
        return None
    if jnp.issubdtype(value.dtype, jnp.inexact):
        if value.ndim != 2 or 2 * np.count_nonzero(value := np.asarray(value)) > value.size:
            return None
        value = np.packbits(value != 0)
    return hashlib.sha256(np.ascontiguousarray(value).data).digest()


def _check_size(problem: Problem) -> None:
    """Refuse more constraints than can fit, before reading allocates anything for each."""
    forms, n = problem.forms, problem.layout.vector.shape[0]
    m = sum(map(size_of, (*forms.inequalities, *forms.equalities)))
    what = f"{m:,} constraints in {n:,} variables"
    advice = "Check that they do not broadcast by mistake."
    refuse_if_too_large(PER_CONSTRAINT * m, what, advice, beside=problem.constants)


_STAGED = Recent(64)


def stage(problem: Problem, find: bool, shared: bool, differentiable: bool) -> Staged:
    """Stage `problem`. If `shared`, a small one is padded, so that others can use its solver."""
    visible = [
        value if known else None
        for value, known in zip(problem.constants, problem.known, strict=True)
    ]
    patterns = tuple(None if value is None else _pattern(value) for value in visible)

    # The reader sees the arrays inside inner calls, so their entries belong in the cache's key.
    leaves, structure = jax.tree.flatten(problem.forms)
    order = HIGHEST_ORDER if differentiable else 1
    parts = [leaf.parts(order) if isinstance(leaf, Code) else (leaf, ()) for leaf in leaves]
    arrays = [array for _, inner in parts for array in inner]
    entries = digests(arrays)
    choices = find, shared, differentiable, has_float64(problem.constants)

    def make() -> Staged:
        _check_size(problem)
        results = []

        def with_tracers(constants: list[Array], x: Vector) -> None:
            pairs = zip(constants, visible, strict=True)
            with knowing({id(tracer): value for tracer, value in pairs if value is not None}):
                functions, found, unheld = _stage(filled(problem.forms, constants), x, *choices)
            (oracle, inner, merit), whole = gathered(functions, constants)
            culprit = unheld and Culprit.of(unheld, problem.forms)
            results.append(Staged(oracle, inner, merit, whole[len(constants) :], found, culprit))

        forms = [jax.typeof(value) for value in problem.constants]
        with jax.default_matmul_precision("highest"), jax.disable_jit(False):
            jax.make_jaxpr(with_tracers)(forms, problem.layout.vector)
        # The cache must not hold the caller's arrays. It refers to them by position, and each call
        # fills in its own.
        places = {key: Place(index) for index, key in enumerate(entries)}
        numbers = [places.get(digest(value)) or own_copy(value) for value in results[0].numbers]
        return dataclasses.replace(results[0], numbers=numbers)

    widest = jax.dtypes.canonicalize_dtype(np.float64)
    code = structure, *(key for key, _ in parts)
    kept = _STAGED.get((code, entries, patterns, choices, widest), make)
    numbers = [arrays[item.index] if isinstance(item, Place) else item for item in kept.numbers]
    return dataclasses.replace(kept, numbers=numbers)
