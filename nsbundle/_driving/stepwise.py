"""The loop for a call that is not under `jit`: Python calls the oracle and the solver in turn.

The oracle, which evaluates the user's functions, is one compiled program, and the solver's step is
another. So the solver is compiled once for many problems, and Ctrl-C is heard between two steps.
Passing an array to a program is costly, so small arrays travel `Packed` into a few vectors. A
*plan* says how to unpack them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._objectives.blackbox import relaying_errors
from .._objectives.tracing import Traced, filled
from .._runtime.arrays import Vector, replace
from .._runtime.compile import compiling_meanwhile, program
from .._runtime.interrupts import uninterrupted
from .._runtime.packing import Packed
from .._runtime.placement import committed_to
from .._runtime.progress import show
from .._solver.oracle import Question, Sample
from .._solver.phases import Answer
from .._solver.state import Phase, State
from .driver import Driver
from .history import MOST_ENTRIES, History, entry_of, history_of
from .precision import allowing, converted
from .stepper import Stepper

FEW_VARIABLES = 100
"""Up to this many variables, only the solver's main step is worth XLA's optimisation."""


class News(NamedTuple):
    """What Python has to know after a step."""

    running: Any
    phase: Any
    serious_steps: Any
    best_value: Any
    promise: Any
    value: Any
    violation: Any
    trial_value: Any
    serious: Any
    tau: Any


class Turn(NamedTuple):
    """What a program of the solver returns. The state and its question are packed."""

    state: tuple[Array, ...]
    question: tuple[Array, ...]
    request: Array
    news: Array


def _opened(stepper: Stepper, settings: Packed) -> Stepper:
    parameters, box = settings.unpacked()
    return replace(stepper, parameters=parameters, box=box).in_precision(stepper.vector.dtype)


def _turn(stepper: Stepper, state: State, entry: History | None = None) -> Turn:
    record = (
        (0,) * 5
        if entry is None
        else (entry.value, entry.violation, entry.trial_value, entry.serious, entry.tau)
    )
    flags = state.running, state.phase, state.stats.serious_steps
    news = News(*flags, state.best.value, state.findings.promise, *record)
    news = jnp.stack([jnp.asarray(item).astype(state.request.dtype) for item in news])
    return Turn(
        Packed.of(state).parts, Packed.of(stepper.question(state)).parts, state.request, news
    )


def _first_turn(stepper: Stepper, state: State) -> tuple[Turn, tuple[Packed, Packed]]:
    """The turn, and the plans by which its state and its question are packed."""
    plans = (replace(Packed.of(tree), parts=()) for tree in (state, stepper.question(state)))
    return _turn(stepper, state), (next(plans), next(plans))


def _start(stepper: Stepper, settings: Packed, x: Vector) -> tuple:
    return _first_turn(
        stepper := _opened(stepper, settings), stepper.start(x.astype(stepper.vector.dtype))
    )


def _go_on(stepper: Stepper, settings: Packed, packed: Packed) -> tuple:
    stepper, state = _opened(stepper, settings), packed.unpacked()
    stepper.check_state(state)
    return _first_turn(stepper, converted(state, stepper.vector.dtype))


def _advance(
    stepper: Stepper, settings: Packed, plans: tuple, answer: Answer, state: tuple, sample: tuple
) -> Turn:
    """One step of the solver. `state` and `sample` are bare vectors, the cheapest to pass."""
    before, given = (Packed(*pair).unpacked() for pair in zip((state, sample), plans, strict=True))
    after = (stepper := _opened(stepper, settings)).answered(answer, before, given)
    return _turn(stepper, after, entry_of(before, given, after))


def _review(stepper: Stepper, settings: Packed, packed: Packed) -> Turn:
    return _turn(stepper := _opened(stepper, settings), stepper.reviewed(packed.unpacked()))


def _sample(oracle: Traced, plan: Any, constants: list, question: tuple) -> tuple[Array, ...]:
    sample: Sample = filled(oracle, constants)(Packed(question, plan).unpacked())
    return Packed.of(jax.tree.map(jnp.asarray, sample)).parts


class Run:
    """The loop in Python for one problem. It can be used for one solve after another.

    Attributes:
        constants: The oracle's constants, which may be changed between steps.
        news: The `News` of the last step.
        entries: The history, if it is kept.
    """

    def __init__(
        self, driver: Driver, foreign: Sequence[Callable] = (), history: bool = False
    ) -> None:
        self.driver, self.foreign = driver, foreign
        self.constants, stepper = jax.device_put(driver.constants), driver.stepper
        settings = jax.device_put(
            Packed.of((stepper.parameters, stepper.box)), committed_to(self.constants)
        )
        stepper = replace(
            stepper,
            parameters=None,
            box=None,
            constants=self.constants if stepper.constants else [],
        )
        self._dtype = driver.stepper.parameters.dtype
        self._working = functools.partial(allowing, stepper.vector.dtype)
        self._fixed, self._programs = (stepper, settings), {}
        self._answer_plan = Packed.plan_of(stepper.like)
        self.entries: list[History] | None = [] if history else None

    def _program(self, fn: Callable[..., Any], *more: Any) -> Callable[..., Any]:
        if (fn, *more) not in self._programs:
            main = fn is _advance and more[-1] is self.driver.stepper.method.answers[Phase.trial]
            light = not main and self.driver.room <= FEW_VARIABLES
            options = {"light": light, "donate_argnums": (1,) if fn is _advance else ()}
            self._programs[fn, *more] = program(fn, (*self._fixed, *more), **options)
        return self._programs[fn, *more]

    @functools.cached_property
    def _oracle(self) -> Callable[..., Any]:
        return program(_sample, (self.driver.oracle, self._plans[1].plan), beside=self.constants)

    def _take(self, turn: Turn) -> None:
        self._turn, self.news = turn, News(*np.asarray(turn.news).tolist())

    def begin(self, x: Vector) -> None:
        """Begin at the user's `x`."""
        start = np.asarray(self.driver.padded(x), self._dtype)
        with self._working():
            turn, self._plans = self._program(_start)(start)
        self._take(turn)

    def go_on(self, state: State) -> None:
        """Go on from an existing state."""
        packed = Packed.of(state)
        with self._working():
            turn, self._plans = self._program(_go_on)(packed)
        self._take(turn)

    @property
    def request(self) -> np.ndarray:
        """The point that the next step evaluates, with its padding."""
        return np.array(self._turn.request)

    @property
    def question(self) -> Question:
        """What the next step asks of the oracle, in NumPy."""
        return Packed(self._turn.question, self._plans[1].plan).unpacked()

    @property
    def _packed(self) -> Packed:
        return Packed(self._turn.state, self._plans[0].plan)

    @property
    def state(self) -> State:
        """The state, in NumPy and in the user's precision."""
        return converted(self._packed.unpacked(), self._dtype)

    def _answer(self, prepare: Callable[[], None] | None) -> None:
        turn, answer = (
            self._turn,
            self.driver.stepper.method.answers[Phase(int(self.news.phase))],
        )
        kept = self.entries is not None and len(self.entries) * self.driver.room <= MOST_ENTRIES
        x = self.request if kept else None
        # Compiling overlaps: the oracle compiles while the solver's step is traced, and the step
        # compiles while `prepare` compiles whatever it needs.
        with compiling_meanwhile(self._oracle, self.constants, turn.question):
            call = self._program(_advance, (self._plans[0].plan, self._answer_plan), answer)
            with compiling_meanwhile(call, turn.state, self._answer_plan.forms):
                self._prepare_review()
                if prepare is not None:
                    prepare()
        sample = relaying_errors(self.foreign, lambda: self._oracle(self.constants, turn.question))
        with uninterrupted():  # The old state is donated to the call, so the new must not be lost.
            self._take(call(turn.state, sample))
        if self.entries is not None:
            *first, serious, tau = self.news[-5:]
            self.entries.append(History(*first, x, serious, tau, None))  # pyright: ignore

    def _prepare_review(self) -> None:
        if self.driver.stepper.method.review is not None and (_review,) not in self._programs:
            with compiling_meanwhile(self._program(_review), self._packed):
                pass

    def step(self, prepare: Callable[[], None] | None = None) -> int:
        """Evaluate one more point, and do any review or final evaluation that follows from it.

        Returns the number of evaluations. `prepare` is called before each.
        """
        with self._working():
            self._answer(prepare)
            if self.news.phase == Phase.review:
                self._take(self._program(_review)(self._packed))
            if finishes := self.news.phase == Phase.finish:
                self._answer(prepare)
        return 1 + int(finishes)

    def advance(self, limit: int, progress: bool = False) -> int:
        """Step until the solver stops or `limit` is reached. Returns the number of evaluations."""
        steps = 0
        try:
            while self.news.running and steps < limit:
                steps += self.step()
                if progress:
                    show(steps, self.news.best_value, self.news.promise)
        finally:
            if progress:
                show(steps, self.news.best_value, self.news.promise, last=True)
        return steps

    def interrupted(self) -> State:
        """The state after Ctrl-C. A stop that has yet to be reviewed is withdrawn."""
        state = self.state
        return replace(state, status=np.where(state.is_in(Phase.review), np.int32(0), state.status))

    @property
    def history(self) -> History | None:
        """The record of all steps, if it was asked for."""
        return (
            None
            if self.entries is None
            else history_of(self.entries, self.driver.room, self._dtype)
        )
