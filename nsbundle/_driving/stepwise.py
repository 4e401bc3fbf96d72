"""The loop for a call that is not under `jit`: Python takes turns between oracle and solver.

Each is a program of its own, so the solver's is compiled once for many problems, and Ctrl-C is
heard between two steps. Only a few vectors cross from one to the other.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._objectives.blackbox import relaying_errors
from .._objectives.tracing import Traced, filled
from .._runtime.arrays import Flag, Vector, replace
from .._runtime.compile import compiled, compiling_meanwhile, program
from .._runtime.packing import Packed
from .._runtime.placement import committed_to
from .._runtime.progress import show
from .._solver.oracle import Sample
from .._solver.state import State
from .driver import Driver
from .history import MOST_ENTRIES, History, entry_of, history_of
from .stepper import Jacobians, Stepper

FEW_VARIABLES = 100
"""Up to so many, what runs once in a solve is not worth optimising."""


class News(NamedTuple):
    """What Python has to know after a step."""

    running: Any
    surveying: Any
    wants_review: Any
    wants_zeros: Any
    serious_steps: Any
    best_value: Any
    promise: Any
    value: Any
    violation: Any
    trial_value: Any
    serious: Any
    tau: Any


Kind = Literal["step", "survey", "zeros"]
"""What a point is evaluated for. Each has a program, which is compiled when it is first needed."""

Turn = tuple[tuple[Array, ...], Array, Array]
"""The parts of the packed state, its question as one vector, and the `News`."""


def _opened(stepper: Stepper, settings: Packed) -> Stepper:
    parameters, box = settings.unpacked()
    return replace(stepper, parameters=parameters, box=box)


def _turn(
    stepper: Stepper, state: State, entry: History | None = None, zeros: Flag | bool = False
) -> Turn:
    x, beside, level, weights = stepper.question(state)
    record = (
        (0,) * 5
        if entry is None
        else (entry.value, entry.violation, entry.trial_value, entry.serious, entry.tau)
    )
    flags = (
        state.running,
        state.review.surveying,
        state.review.wanted,
        zeros,
        state.stats.serious_steps,
    )
    news = News(*flags, state.best.value, state.trial.promise, *record)
    news = jnp.stack([jnp.asarray(item).astype(x.dtype) for item in news])
    return Packed.of(state).parts, jnp.concatenate([x, beside, level[None], weights]), news


def _start(stepper: Stepper, settings: Packed, x: Vector) -> tuple[Turn, Packed]:
    state = (stepper := _opened(stepper, settings)).start(x)
    return _turn(stepper, state), replace(Packed.of(state), parts=())


def _go_on(stepper: Stepper, settings: Packed, packed: Packed) -> tuple[Turn, Packed]:
    stepper, state = _opened(stepper, settings), packed.unpacked()
    stepper.check_state(state)
    return _turn(stepper, state), replace(packed, parts=())


def _advance(
    stepper: Stepper, settings: Packed, plans: tuple, kind: Kind, state: tuple, answer: tuple
) -> Turn:
    """On bare vectors, so that no Python code runs while it is called."""
    before, sample = (Packed(*pair).unpacked() for pair in zip((state, answer), plans, strict=True))
    stepper = _opened(stepper, settings)
    if kind == "zeros":
        after = stepper.end_at_request(before, sample)
    else:
        after = stepper.advance(before, sample, kind == "survey")
    return _turn(stepper, after, entry_of(before, sample, after))


def _review(stepper: Stepper, settings: Packed, packed: Packed) -> Turn:
    stepper = _opened(stepper, settings)
    state = stepper.review(packed.unpacked())
    state, wanted = stepper.zeroed(state) or (state, False)
    return _turn(stepper, state, zeros=wanted)


def _sample(oracle: Traced, constants: list, question: Array) -> Packed:
    n = oracle.shapes.objective.slopes.shape[1]
    sample: Sample = filled(oracle, constants)(
        question[:n], question[n : 2 * n], question[2 * n], question[2 * n + 1 :]
    )
    return Packed.of(jax.tree.map(jnp.asarray, sample))


@compiled
def _constant_jacobians(stepper: Stepper) -> Jacobians:
    return stepper.constant_jacobians()


class Run:
    """One solve after another of one problem.

    Attributes:
        constants: The oracle's, which may be changed between steps.
        news: After the last step.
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
        if stepper.has_constant_jacobians:
            stepper = replace(stepper, jacobians=_constant_jacobians(stepper))
        self._fixed, self._programs = (stepper, settings), {}
        self._oracle = program(_sample, (driver.oracle,), beside=self.constants)
        self._turns: collections.deque[Turn] = collections.deque(maxlen=1)
        self.entries: list[History] | None = [] if history else None

    def _program(self, fn: Callable[..., Any], *more: Any) -> Callable[..., Any]:
        if (fn, *more) not in self._programs:
            main = fn is _advance and more[-1] == "step"
            light = not main and self.driver.room <= FEW_VARIABLES
            options = {"light": light, "donate_argnums": (1,) if fn is _advance else ()}
            self._programs[fn, *more] = program(fn, (*self._fixed, *more), **options)
        return self._programs[fn, *more]

    def _take(self, turns: Iterable[Turn]) -> None:
        # No Python code runs between a call and the keeping of its result, so Ctrl-C cannot lose
        # a state whose memory has been used again.
        self._turns.extend(turns)
        self.news = News(*np.asarray(self._turns[0][2]).tolist())

    def begin(self, x: Vector) -> None:
        """Begin at the user's `x`."""
        turn, self._blank = self._program(_start)(self.driver.padded(x))
        self._take([turn])

    def go_on(self, state: State) -> None:
        """Begin with a state."""
        turn, self._blank = self._program(_go_on)(Packed.of(state))
        self._take([turn])

    @property
    def request(self) -> np.ndarray:
        """The point that the next step evaluates, with its padding."""
        return np.array(self._turns[0][1])[: self.driver.room]

    @property
    def _packed(self) -> Packed:
        return Packed(self._turns[0][0], self._blank.plan)

    @property
    def state(self) -> State:
        """The state, in NumPy."""
        return self._packed.unpacked()

    def _answer(self, prepare: Callable[[], None] | None, kind: Kind) -> None:
        state, question, _ = self._turns[0]
        kept = self.entries is not None and len(self.entries) * self.driver.room <= MOST_ENTRIES
        x = self.request if kept else None
        if prepare is not None:
            prepare()
        answer = relaying_errors(self.foreign, lambda: self._oracle(self.constants, question))
        call = self._program(_advance, (self._blank.plan, answer.plan), kind)
        self._take(itertools.starmap(call, [(state, answer.parts)]))
        if self.entries is not None:
            *first, serious, tau = self.news[-5:]
            self.entries.append(History(*first, x, serious, tau, None))  # pyright: ignore

    def step(self, prepare: Callable[[], None] | None = None) -> None:
        """Evaluate one more point, and do what follows. `prepare` comes before each evaluation."""
        kind = "survey" if self.news.surveying else "step"
        if (_review,) in self._programs:
            self._answer(prepare, kind)
        else:  # Every stop needs a review.
            with compiling_meanwhile(self._program(_review), self._packed):
                self._answer(prepare, kind)
        if self.news.wants_review:
            self._take([self._program(_review)(self._packed)])
            if self.news.wants_zeros:
                self._answer(prepare, "zeros")

    def advance(self, limit: int, progress: bool = False) -> None:
        """Step until the solver stops, or `limit` times."""
        steps = 0
        try:
            while self.news.running and steps < limit:
                self.step()
                steps += 1
                if progress:
                    show(steps, self.news.best_value, self.news.promise)
        finally:
            if progress:
                show(steps, self.news.best_value, self.news.promise, last=True)

    def interrupted(self) -> State:
        """The state after Ctrl-C, without a stop that has yet to be reviewed."""
        state = self.state
        return replace(state, status=np.where(state.review.wanted, np.int32(0), state.status))

    @property
    def history(self) -> History | None:
        """The record of all steps, if it was asked for."""
        dtype = self.driver.stepper.like.objective.slopes.dtype
        return None if self.entries is None else history_of(self.entries, self.driver.room, dtype)
