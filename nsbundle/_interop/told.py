"""Lets the solver use evaluations that were made outside its compiled program.

The solver is given a stand-in objective, which only returns the values and slopes that it finds in
its arguments. The caller evaluates the real function, and puts the results there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._objectives.interface import Evaluation, Objective
from .._objectives.layout import Layout
from .._proximity_control import ProximityControl
from .._runtime.arrays import Scalar
from .._solver.status import Status

Point = Float[np.ndarray, " n"]


class Told(Objective):
    """An objective that was evaluated elsewhere; `args` begins with its value and subgradient."""

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return args[0]

    def evaluate(self, x: PyTree, *args: Any, reject_above: Scalar) -> Evaluation:
        return Evaluation(args[0], args[1])


class Planes(NamedTuple):
    """Cutting planes at one point: a function's tangent, then tangents to functions below it."""

    heights: Float[np.ndarray, " k"]
    slopes: Float[np.ndarray, "k n"]

    @classmethod
    def flat(cls, height: float, n: int) -> "Planes":
        return cls(np.full(1, height), np.zeros((1, n)))


class Answer(NamedTuple):
    """One evaluation. `exact` is as in `Evaluation`."""

    objective: Planes
    constraint: Planes
    exact: bool = True


class _InTable(Objective):
    """An objective that reads its planes from `args[0][page]`, in rows (height, exact, *slope)."""

    page: int = eqx.field(static=True)

    def __call__(self, x: Array, *args: Any) -> Any:
        return args[0][self.page, 0, 0]

    def evaluate(self, x: Array, *args: Any, reject_above: Scalar) -> Evaluation:
        rows = args[0][self.page]
        return Evaluation(rows[0, 0], rows[0, 2:], rows[1:, 0], rows[1:, 2:], rows[0, 1] > 0)


class Dialogue:
    """Runs the solver one step at a time, while a Python function evaluates each point.

    The solver's program holds nothing of the problem, so it serves all problems of one size. Each
    `Answer` has up to `planes` cutting planes for the objective, and as many for the single
    constraint if `constrained`.
    """

    def __init__(
        self, solver: ProximityControl, like: Point, bounds: Any, planes: int, constrained: bool
    ) -> None:
        self._layout = layout = Layout.of(like)
        self._blank = np.zeros((2, planes, 2 + len(like)))
        self._blank[:, :, 0] = -np.inf
        table, constraint = jnp.asarray(self._blank), _InTable(1) if constrained else None
        solve = solver._solve(layout, layout.box(bounds), _InTable(0), (table,), constraint)
        [self._place] = (i for i, value in enumerate(solve.problem.constants) if value is table)
        self._run = solve.run()

    def begin(self, x: Point) -> None:
        self._run.begin(x)  # pyright: ignore[reportArgumentType]

    def step(self, answer: Callable[[Point, float, float], Answer]) -> None:
        """Evaluate one more point, as `answer(x, level, weight)`.

        The solver rejects x if the objective plus `weight` times the violation is above `level`.
        """

        def tell() -> None:
            question, table = self._run.question, self._blank.copy()
            x, weight = np.array(question.x[: self._layout.size]), question.weights.sum()
            given = answer(x, float(question.level), float(weight))
            for page, (heights, slopes) in zip(table, given[:2], strict=True):
                page[: len(heights), 0], page[: len(heights), 2:] = heights, slopes
            table[:, 0, 1] = given.exact
            self._run.constants[self._place] = table

        self._run.step(tell)

    @property
    def status(self) -> Status | None:
        """None while the run goes on."""
        return None if self._run.news.running else Status(int(self._run.state.status))
