"""Joins a problem to the solver: the one place where an objective is evaluated for a step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._atoms.pieces import Pieces
from ._history import History, record
from ._objectives.kinks import trace_pinned
from ._objectives.layout import Layout
from ._objectives.problem import Problem, offers_planes
from ._objectives.tracing import Traced, trace
from ._runtime.arrays import Count, Flag, Scalar, Vector, count, norm, replace, scalar, select
from ._runtime.jacobians import jacobian_of
from ._runtime.memory import refuse_if_too_large
from ._runtime.progress import report
from ._solver.models.penalty import most_rows
from ._solver.oracle import Box, Sample, Structure
from ._solver.parameters import Parameters
from ._solver.scaling.review import review
from ._solver.state import Point, State, Stats, initial_state
from ._solver.status import is_success
from ._solver.step import advance
from ._solver.stopping.zeros import move_if_no_worse, zeroed_centre
from ._solver.tangent.newton import is_formed

COPIES = 3
"""A step holds about this many copies of the state: the old, the new, and a scaled bundle."""


def _check_memory(parameters: Parameters, n: int, itemsize: int, constraints: int) -> None:
    """Refuse a bundle that cannot fit: its slopes and anchors, and the dual's factor."""
    planes = parameters.cuts(n, 1) + 2 * constraints
    size = COPIES * itemsize * (2 * planes * n + planes**2)
    refuse_if_too_large(
        size, f"A bundle of {planes + 1} planes in {n} variables", "Lower bundle_size."
    )


def same_form(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees differ at most in the entries of their arrays."""
    forms = [[(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)] for tree in (a, b)]
    return jax.tree.structure(a) == jax.tree.structure(b) and forms[0] == forms[1]


def with_model(state: State, model: Any) -> State:
    """`state` with another model of the objective."""
    return replace(state, memory=replace(state.memory, objective=model))


def _without_atoms(state: State) -> State:
    penalty = state.memory.penalty and replace(state.memory.penalty, held=None)
    return replace(state, memory=replace(state.memory, objective=None, penalty=penalty))


def _for_the_loop(pieces: Pieces, x: Vector) -> Pieces:
    """With kinks pinned, no derivatives along the data, and the Jacobians that never change."""
    values = pieces.blank_values(x)
    arguments = trace_pinned(pieces.arguments, x).detached()

    def jacobian(index: int) -> Callable[[], Array] | None:
        dense, size = pieces.band.members[index] is None, math.prod(pieces.shapes[index])
        if not (dense and pieces.affine[index] and is_formed(size, len(x))):
            return None
        known = jacobian_of(jax.linearize(lambda x: arguments(x)[index], x)[1], x)
        return lambda: known

    return dataclasses.replace(
        pieces,
        arguments=arguments,
        outer=trace_pinned(pieces.outer, x, values).detached(),
        jacobians=tuple(map(jacobian, range(len(values)))),
    )


class SolverState(eqx.Module):
    """The solver between two evaluations.

    It is a pytree of arrays. Beyond the properties here it is opaque, and it is not a storage
    format: a later version need not read it. Store `x` instead.
    """

    _flat: State
    _layout: Layout
    _box: Box | None

    @property
    def _point(self) -> Point:
        # A rejected trial can be better than the centre, but a certificate is about the centre.
        flat, success = self._flat, self.success
        if isinstance(success, np.bool_):  # On the host, as for a callback: spare the dispatch.
            point = flat.centre if success else flat.best
        else:
            point = select(success, flat.centre, flat.best)
        return replace(point, x=point.outer)

    @property
    def x(self) -> PyTree:
        """The solution if there is one, and otherwise the best point so far."""
        return self._layout.unflatten(self._point.x)

    @property
    def value(self) -> Scalar:
        """The objective at `x`; NaN before the first step."""
        return self._point.value

    @property
    def violation(self) -> Scalar:
        """The largest violation of a constraint at `x`."""
        return self._point.violation

    @property
    def status(self) -> Array:
        """A `Status`, as an integer array."""
        return self._flat.status

    @property
    def done(self) -> Flag:
        """Whether the solver has stopped. Further steps then change nothing."""
        return ~self._flat.running

    @property
    def success(self) -> Flag:
        """Whether it has stopped at a feasible point shown to be approximately critical."""
        return is_success(self.status)

    @property
    def stats(self) -> Stats:
        """The work done."""
        return self._flat.stats


@dataclasses.dataclass(frozen=True)
class Driver:
    """A problem traced once, for use inside one compiled program."""

    parameters: Parameters
    structure: Structure
    oracle: Traced
    weighted: bool
    value: Callable[[], Traced]  # Unlike the above, with derivatives along the data...
    pieces: Pieces | None  # ...as have these.

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        problem: Problem,
        layout: Layout,
        box: Box | None,
        find_pieces: bool,
    ) -> "Driver":
        """Trace `problem`. Nothing that the solver does with it is differentiated."""
        x = jnp.zeros(layout.size, layout.dtype)
        weighted = any(map(offers_planes, problem.inequalities))

        def sample(x: Vector, level: Scalar, weights: Array) -> Sample:
            with jax.default_matmul_precision("highest"):
                return problem.sample(layout, x, level, weights if weighted else None, find_pieces)

        # The number of weights is that of the constraints, which only tracing tells.
        weights = jnp.ones(1, x.dtype)
        oracle = trace(sample, x, x[0], weights)
        constraints = oracle.shapes.constraints
        if weighted and constraints is not None and constraints.values.shape != weights.shape:
            oracle = trace(sample, x, x[0], jnp.ones(constraints.values.shape, x.dtype))
        value = functools.cache(lambda: trace(lambda x: problem.value(layout, x), x))
        held = problem.sum_of_atoms(layout) if find_pieces else None
        pieces = problem.pieces(layout, value, find_pieces, if_smooth=held is not None)
        # Only the dual solver for atoms can take those of a constraint.
        held = (held[0], _for_the_loop(held[1], x)) if held and pieces and pieces.complete else None
        bundled = pieces is None or not pieces.complete or constraints is not None
        if bundled or (parameters.bundle_size and pieces and not pieces.declared):
            rows = 0 if constraints is None else most_rows(constraints)
            _check_memory(parameters, len(x), x.dtype.itemsize, rows)
        box = jax.tree.map(lambda side: jax.lax.stop_gradient(jnp.asarray(side)), box)
        structure = Structure(box, pieces and _for_the_loop(pieces, x), held)
        return cls(parameters, structure, oracle.detached(), weighted, value, pieces)

    def _sample(self, state: State, x: Vector, level: Scalar) -> Sample:
        penalty, weights = state.memory.penalty, jnp.ones(1, x.dtype)
        if self.weighted and penalty is not None:
            weights = penalty.weight / penalty.scales
        return eqx.filter(self.oracle(x, level, weights), eqx.is_array)

    def start(self, x: Vector) -> State:
        """The state that asks for `x` to be evaluated."""
        x = jax.lax.stop_gradient(x)
        return initial_state(self.parameters, self.structure, x, self.oracle.shapes)

    def run(
        self,
        state: State,
        limit: Count,
        history: History | None = None,
        progress: bool = False,
        until_serious: bool = False,
    ) -> tuple[State, History | None]:
        """Evaluate and advance until the solver stops, `limit` times, or to a serious step."""

        def goes_on(loop: tuple) -> Flag:
            paused = until_serious & (loop[0].stats.serious_steps > state.stats.serious_steps)
            return (
                loop[0].running
                & (loop[2] < limit)
                & (~paused | loop[0].check.active | loop[0].review.surveying)
            )

        def step(loop: tuple) -> tuple:
            before, history, steps = loop
            sample = self._sample(before, before.request, before.reject_above(self.parameters))
            after = advance(self.parameters, self.structure, before, sample)
            if progress:
                report(steps + 1, after.best.value, after.trial.promise)
            return after, history and record(history, before, sample, after), steps + 1

        def until_review(loop: tuple) -> tuple:
            last, *rest = jax.lax.while_loop(
                lambda loop: goes_on(loop) & ~loop[0].review.wanted, step, loop
            )
            reviewed = functools.partial(review, self.parameters, self.structure)
            return jax.lax.cond(last.review.wanted, reviewed, lambda last: last, last), *rest

        first = (jax.lax.stop_gradient(state), history, count())
        # On a GPU the default rounds float32 products to 10 bits.
        with jax.default_matmul_precision("highest"):
            state, history, steps = jax.lax.while_loop(goes_on, until_review, first)
            state, history = self._with_exact_zeros(
                state, history, is_success(state.status) & (steps > 0)
            )
        if progress:
            report(steps, state.best.value, state.trial.promise, last=True)
        return state, history

    def _with_exact_zeros(
        self, state: State, history: History | None, wanted: Flag
    ) -> tuple[State, History | None]:
        if (x := zeroed_centre(self.structure, state)) is None:
            return state, history

        def evaluate() -> tuple[State, History | None]:
            sample = self._sample(state, x, scalar(jnp.inf, x))
            after = move_if_no_worse(self.parameters, state, x, sample)
            return after, history and record(history, replace(state, request=x), sample, after)

        wanted &= jnp.any(x != state.centre.outer)
        return jax.lax.cond(wanted, evaluate, lambda: (state, history))

    @property
    def found(self) -> str:
        """What is known of the objective's kinks, in a line."""
        found = "cutting planes alone" if self.pieces is None else str(self.pieces)
        return found + (f"; in a constraint, {held[1]}" if (held := self.structure.held) else "")

    @property
    def fixed_aux(self) -> Any:
        """The leaves of the objective's auxiliary data that are not arrays."""
        return self.oracle.static.aux

    def check_state(self, state: SolverState, x: Vector, any_model: bool = False) -> None:
        """Raise if `state` was made for another form of problem or solver."""
        if not isinstance(state, SolverState):
            raise TypeError(f"state must be a sol.state, not {type(state).__name__}.")
        ours, theirs = jax.eval_shape(self.start, x), state._flat
        if any_model:  # Another function of the same x has other atoms, and then begins afresh.
            ours, theirs = (_without_atoms(s) for s in (ours, theirs))
        if not same_form(ours, theirs):
            raise ValueError(
                "state belongs to another problem: x, the kind of objective, the constraints, "
                "bundle_size or curvature differ in form."
            )

    def resume(self, state: SolverState, x: Vector) -> State:
        """Go on from `state` if it is unfinished and still true of the problem, else from `x`.

        Planes of another function could certify a false stop, so the centre is evaluated again.
        """
        self.check_state(state, x, any_model=True)
        old, new = jax.lax.stop_gradient(state._flat), self.start(x)
        if not same_form(old, new):
            return replace(new, stats=old.stats)
        centre = old.centre.outer
        same = jnp.all(x == centre) | jnp.all(x == old.best.outer)
        box = self.structure.box
        if (box is None) != (state._box is None):
            same = jnp.array(False)
        elif box is not None and state._box is not None:
            same &= jnp.all((box.lower == state._box.lower) & (box.upper == state._box.upper))
        same &= old.running & ~old.starting
        sample = self._sample(old, jnp.where(same, centre, new.point), scalar(jnp.inf, x))
        same &= jnp.abs(sample.value - old.centre.value) <= old.tolerances.noise
        # A slope that came from a probe need not agree, nor need noisy ones.
        allowed = 1e-3 * norm(old.slope) + 2 * self.parameters.subgradient_error
        same &= (
            ~(norm(old.basis.of_sample(sample).slope - old.slope) > allowed) | old.probes.gave_slope
        )
        if (penalty := old.memory.penalty) is not None and sample.constraints is not None:
            gaps = jnp.abs(sample.constraints.values - penalty.centre.values) / penalty.scales
            same &= jnp.all(penalty.weight * gaps <= old.tolerances.noise)
        stats = replace(old.stats, evaluations=old.stats.evaluations + 1)
        return replace(select(same & new.running, old, new), stats=stats)
