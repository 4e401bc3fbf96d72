"""A problem joined to the solver, and the loop that runs both as one compiled program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._atoms.pieces import Pieces
from .._objectives.staging import Staged
from .._objectives.tracing import Traced, filled
from .._runtime.arrays import Count, Flag, Vector, count, norm, padded, replace
from .._runtime.memory import refuse_if_too_large
from .._runtime.progress import report
from .._solver.models.penalty import most_rows
from .._solver.oracle import Box, Sample
from .._solver.parameters import Parameters
from .._solver.state import State
from .history import History, record
from .stepper import Stepper, same_form

COPIES = 3
"""A step holds about this many copies of the state: the old, the new, and a scaled bundle."""


def _check_memory(parameters: Parameters, staged: Staged, constants: list) -> None:
    """Refuse a bundle that cannot fit: its slopes and anchors, and the dual's factor."""
    like, pieces = staged.oracle.shapes, staged.inner.pieces
    bundled = pieces is None or not pieces.complete or like.constraints is not None
    if bundled or (parameters.bundle_size and pieces and not pieces.declared):
        n, rows = like.objective.slopes.shape[1], like.constraints and most_rows(like.constraints)
        planes = parameters.cuts(n, 1) + 2 * (rows or 0)
        size = COPIES * like.objective.slopes.dtype.itemsize * (2 * planes * n + planes**2)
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
        like, inner, constants = staged.oracle.shapes, staged.inner, constants + staged.numbers
        room = like.objective.slopes.shape[1]
        box = box and Box(padded(box.lower, (room,), -np.inf), padded(box.upper, (room,), np.inf))
        has_code = isinstance(inner.pieces, Pieces) or inner.curvature is not None
        stepper = Stepper(parameters, box, like, inner, constants if has_code else [])
        return cls(stepper, staged.oracle, constants)

    @property
    def room(self) -> int:
        """The number of the solver's variables, of which the last may be padding."""
        return self.stepper.like.objective.slopes.shape[1]

    def padded(self, x: Vector) -> Vector:
        """The solver's vector for the user's."""
        return padded(x, (self.room,))

    def sample(self, state: State) -> Sample:
        """Answer the solver's question."""
        return filled(self.oracle, self.constants)(*self.stepper.question(state))

    def _sample_at(self, state: State, x: Vector) -> Sample:
        return self.sample(replace(state, request=x, starting=jnp.array(True)))

    def run(
        self,
        state: State,
        limit: Count,
        history: History | None = None,
        progress: bool = False,
        until_serious: bool = False,
    ) -> tuple[State, History | None]:
        """Evaluate and advance until the solver stops, `limit` times, or to a serious step."""
        stepper = replace(self.stepper, jacobians=self.stepper.constant_jacobians())

        def goes_on(loop: tuple) -> Flag:
            last, _, steps = loop
            paused = until_serious & (last.stats.serious_steps > state.stats.serious_steps)
            paused &= ~last.check.active & ~last.review.surveying
            return last.running & (steps < limit) & ~paused

        def step(loop: tuple) -> tuple:
            before, history, steps = loop
            sample = self.sample(before)
            after = stepper.advance(before, sample)
            if progress:
                report(steps + 1, after.best.value, after.trial.promise)
            return after, history and record(history, before, sample, after), steps + 1

        def until_review(loop: tuple) -> tuple:
            # A loop of its own, or under vmap every step would pay for a review.
            last, *rest = lax.while_loop(lambda at: goes_on(at) & ~at[0].review.wanted, step, loop)
            return lax.cond(last.review.wanted, stepper.review, lambda last: last, last), *rest

        def with_zeros(asking: State) -> tuple[State, History | None]:
            sample = self.sample(asking)
            after = stepper.end_at_request(asking, sample)
            return after, history and record(history, asking, sample, after)

        last, history, steps = lax.while_loop(goes_on, until_review, (state, history, count()))
        if (zeroed := stepper.zeroed(last)) is not None:
            wanted = zeroed[1] & (steps > 0)
            last, history = lax.cond(wanted, with_zeros, lambda _: (last, history), zeroed[0])
        if progress:
            report(steps, last.best.value, last.trial.promise, last=True)
        return last, history

    def resume(self, old: State, x: Vector) -> State:
        """Go on from `old` if it is unfinished and still true of the problem, else from `x`.

        Planes of another function could certify a false stop, so the centre is evaluated again.
        """
        new, stepper = self.stepper.start(x), self.stepper
        if len(old.point) == len(x):
            stepper.check_state(old, any_model=True)
        if not same_form(old, new):
            return replace(new, stats=old.stats)
        centre = old.centre.outer
        same = (jnp.all(x == centre) | jnp.all(x == old.best.outer)) & old.running & ~old.starting
        if (box := stepper.box) is not None and (before := old.basis.box) is not None:
            same &= jnp.all((box.lower == before.lower) & (box.upper == before.upper))

        sample = self._sample_at(old, jnp.where(same, centre, new.point))
        same &= jnp.abs(sample.value - old.centre.value) <= old.tolerances.noise
        # A slope that came from a probe need not agree, nor need noisy ones.
        allowed = 1e-3 * norm(old.slope) + 2 * stepper.parameters.subgradient_error
        differs = norm(old.basis.inner_slopes(sample.slope) - old.slope) > allowed
        same &= ~differs | old.probes.gave_slope
        if (penalty := old.memory.penalty) is not None and sample.constraints is not None:
            gaps = jnp.abs(sample.constraints.values - penalty.centre.values) / penalty.scales
            same &= jnp.all(penalty.weight * gaps <= old.tolerances.noise)
        if old.table is not None:  # The pieces that are not active there may have changed.
            old = replace(old, table=self._sample_at(old, old.table.x).table)
        stats = replace(old.stats, evaluations=old.stats.evaluations + 1)
        return replace(lax.cond(same & new.running, lambda: old, lambda: new), stats=stats)
