"""The `Driver` joins the solver to a problem's oracle, and runs both as one compiled loop.

The solver asks a `Question`, chiefly a point. The *oracle* evaluates the user's functions there,
and returns a `Sample`. The state's *phase* says what the point is for, and so which of the solver's
functions takes the sample (see `_solver/phases.py`).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._objectives.staging import Staged
from .._objectives.tracing import Traced, filled
from .._runtime.arrays import Count, Flag, Vector, count, padded, replace
from .._runtime.memory import refuse_if_too_large
from .._runtime.progress import report
from .._solver.oracle import Box, Sample
from .._solver.parameters import Parameters
from .._solver.planes.models.penalty import most_rows
from .._solver.state import Phase, State
from .history import History, record
from .precision import converted, in_float64
from .stepper import Stepper, same_form

COPIES = 3
"""A step holds about this many copies of the state: the old, the new, and a scaled bundle."""


def _check_memory(parameters: Parameters, staged: Staged, constants: list) -> None:
    """Refuse a bundle that cannot fit in memory, with its constraints and the dual's factor."""
    like = staged.oracle.shapes
    if not staged.inner.second_order:
        n, rows = like.objective.slopes.shape[1], like.constraints and most_rows(like.constraints)
        planes = parameters.cuts(n, 1) + 2 * (rows or 0)
        size = COPIES * like.objective.slopes.dtype.itemsize * (2 * planes * n + planes**2)
        if like.constraints is not None:
            m = len(like.constraints.values)
            what = f"The dense Jacobian of {m:,} constraints in {n:,} variables"
            advice = f"It is needed for cutting planes. The model is: {staged.found}."
            dense = COPIES * like.objective.slopes.dtype.itemsize * m * (2 * n + planes)
            refuse_if_too_large(dense, what, advice, beside=constants)
        what = f"A bundle of {planes + 1} planes in {n} variables"
        refuse_if_too_large(size, what, "Lower bundle_size.", beside=constants)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Driver:
    """The solver, and the oracle with its constants."""

    stepper: Stepper
    oracle: Traced
    constants: list[Any]

    @classmethod
    def of(
        cls, parameters: Parameters, staged: Staged, constants: list, box: Box | None
    ) -> "Driver":
        """For a staged problem with these `constants`."""
        _check_memory(parameters, staged, constants)
        like, constants = staged.oracle.shapes, constants + staged.numbers
        room = like.objective.slopes.shape[1]
        box = box and Box(padded(box.lower, (room,), -np.inf), padded(box.upper, (room,), np.inf))
        return cls(
            Stepper.of(parameters, box, like, staged.inner, constants), staged.oracle, constants
        )

    @property
    def room(self) -> int:
        """The number of the solver's variables, of which the last may be padding."""
        return self.stepper.vector.size

    def padded(self, x: Vector) -> Vector:
        """The user's vector, padded to the solver's size."""
        return padded(x, (self.room,))

    def sample(self, state: State) -> Sample:
        """Answer the solver's question."""
        return filled(self.oracle, self.constants)(self.stepper.question(state))

    def _answered(self, state: State, sample: Sample) -> State:
        """The state after `sample`, from the solver's function for the state's phase."""
        table = self.stepper.method.answers
        answers = list(dict.fromkeys(table.values()))
        places = np.array(
            [answers.index(table.get(phase, answers[0])) for phase in Phase], np.int32
        )
        branches = [functools.partial(self.stepper.answered, answer) for answer in answers]
        return lax.switch(jnp.asarray(places)[state.phase], branches, state, sample)

    def run(
        self,
        state: State,
        limit: Count,
        history: History | None = None,
        progress: bool = False,
        until_serious: bool = False,
    ) -> tuple[State, History | None]:
        """Evaluate and advance until the solver stops, `limit` times, or to a serious step."""
        dtype, own = self.stepper.vector.dtype, self.stepper.parameters.dtype

        def loop(driver: Driver, state: State, limit: Count, history: History | None) -> tuple:
            wide = replace(driver, stepper=driver.stepper.in_precision(dtype))
            ended = wide._loop(converted(state, dtype), limit, history, progress, until_serious)
            return converted(ended, own)

        return (
            in_float64(loop, self, state, limit, history)
            if dtype != own
            else loop(self, state, limit, history)
        )

    def _loop(
        self,
        state: State,
        limit: Count,
        history: History | None,
        progress: bool,
        until_serious: bool,
    ) -> tuple[State, History | None]:

        def goes_on(loop: tuple) -> Flag:
            last, _, steps = loop
            paused = until_serious & (last.stats.serious_steps > state.stats.serious_steps)
            return last.is_in(Phase.finish) | (
                last.running & (steps < limit) & ~(paused & last.may_pause)
            )

        def step(loop: tuple) -> tuple:
            before, history, steps = loop
            sample = self.sample(before)
            after = self._answered(before, sample)
            if progress:
                report(steps + 1, after.best.value, after.findings.promise)
            return after, history and record(history, before, sample, after), steps + 1

        def until_review(loop: tuple) -> tuple:
            # The steps between reviews get a loop of their own. Under vmap a `cond` runs both
            # branches, so in a single loop every step would pay for a review.
            last, *rest = lax.while_loop(
                lambda at: goes_on(at) & ~at[0].is_in(Phase.review), step, loop
            )
            return lax.cond(
                last.is_in(Phase.review), self.stepper.reviewed, lambda s: s, last
            ), *rest

        body = step if self.stepper.method.review is None else until_review
        last, history, steps = lax.while_loop(goes_on, body, (state, history, count()))
        if progress:
            report(steps, last.best.value, last.findings.promise, last=True)
        return last, history

    def resume(self, old: State, x: Vector) -> State:
        """Go on from `old` if it is unfinished and still fits the problem, or else start at `x`."""
        new = self.stepper.blank(x)
        if len(old.request) == len(x):
            self.stepper.check_state(old, any_model=True)
        if not same_form(old, new):
            return replace(new, stats=old.stats)
        same = jnp.all(x == old.centre.x) | jnp.all(x == old.best.x)
        same &= old.running & new.running & (old.stats.evaluations > 0)
        if (box := new.box) is not None and (before := old.box) is not None:
            same &= jnp.all((box.lower == before.lower) & (box.upper == before.upper))
        return old.resumed(
            self.stepper.parameters, replace(new, stats=old.stats), same, self.sample
        )
