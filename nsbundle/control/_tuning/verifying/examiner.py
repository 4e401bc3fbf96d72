"""Evaluating the goals of one design on any model, in NumPy, so that nothing is compiled."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._exact.closed_loop import ClosedLoop
from ..._goals.fitting import ROUGH, THOROUGH, fitted
from ..._goals.goal import Estimate
from ..._goals.norms import Peak
from ..._goals.poles import PoleLimit
from ..._systems.precision import TINY
from ..posing.family import Model
from ..posing.task import Key, Point, Task
from ..posing.template import Controllers


@dataclasses.dataclass
class Examiner:
    """A controller, ready to be closed around any model.

    A `key` is the indices of a goal and of a family. With `exact` the true delays are used, and
    otherwise their Padé approximants.
    """

    task: Task
    controller: Controllers
    theta: np.ndarray  # the parameters of the scalings

    @classmethod
    def of(cls, task: Task, x: Point) -> "Examiner":
        return cls(task, task.controllers(x), np.array(task.coordinates.scalings(x)))

    def loop(self, key: Key, model: Model, exact: bool = False) -> ClosedLoop:
        setting, goal = self.task.setting, self.task.goals[key[0]]
        channel = goal._shaped(setting.channel(goal, model))
        return setting.closed(channel, key[1], self.controller(model), exact)

    def whole(self, family: int, model: Model, exact: bool = False) -> ClosedLoop | None:
        """The loop with nothing opened, or None if it is ill-posed."""
        try:
            channel = model.diagram.channel([], [], [])
            return self.task.setting.closed(channel, family, self.controller(model), exact)
        except ValueError:
            return None

    def abscissa(self, family: int, model: Model) -> float:
        loop = self.whole(family, model)
        return np.inf if loop is None else loop.abscissa()

    def least_damping(self, family: int, model: Model) -> float:
        """Minus the least damping ratio. Unlike the abscissa, it shows a fast, ringing mode."""
        if (loop := self.whole(family, model)) is None:
            return np.inf
        poles = loop.rational.poles
        return float((poles.real / np.maximum(np.abs(poles), TINY)).max(initial=-1))

    def is_stable(self, family: int, model: Model, exact: bool = False) -> bool:
        loop = self.whole(family, model, exact)
        return loop is not None and loop.decays_at(self.task.min_decay)

    def estimate(
        self, key: Key, model: Model, exact: bool = False, marks: np.ndarray | None = None
    ) -> Estimate:
        """`marks` are frequencies at which a peak is suspected."""
        goal = self.task.goals[key[0]]
        measure, scaling = goal._measure(), self.task.scalings.get(key)
        try:
            loop = self.loop(key, model, exact)
        except ValueError:  # The loop is ill-posed, or shares a pole with its weight.
            return Estimate(np.inf)
        if not isinstance(goal, PoleLimit) and not loop.decays_at(0.0):
            return Estimate(np.inf)
        if not isinstance(measure, Peak):
            return measure.estimate(loop)
        return measure.estimate(loop, scaling and scaling.gain(self.theta, loop.system.dt), marks)

    def value(self, key: Key, model: Model) -> float:
        return self.estimate(key, model).value

    def fit(self, key: Key, models: Sequence[Model], effort: tuple[int, int] = THOROUGH) -> None:
        """Improve the scalings of a goal for these models, on which its loop must be stable."""
        measure, before = self.task.goals[key[0]]._measure(), self.theta
        assert isinstance(measure, Peak)

        def worst() -> float:
            return max(self.value(key, model) for model in models)

        old = worst() if effort == THOROUGH else np.inf
        loops = [self.loop(key, model) for model in models]
        self.theta = fitted(self.task.scalings[key], before, loops, measure.band, effort)
        if old < np.inf and not worst() <= old:
            self.theta = before


def with_fitted_scalings(task: Task, x: Point) -> Point:
    """The stabilising start x, with its μ scalings roughly fitted to its controller."""
    if not task.scalings:
        return x
    examiner = Examiner.of(task, x)
    for key in task.scalings:
        examiner.fit(key, task.scenarios[key[1]], ROUGH)
    return task.coordinates.with_scalings(x, examiner.theta)
