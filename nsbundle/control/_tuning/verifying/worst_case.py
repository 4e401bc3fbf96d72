"""The search for the values of uncertain parameters that make something largest."""

import contextlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .... import scipy_method
from ..posing.family import Family, Model, Place

# Climbs begin at so many of the samples that no neighbour exceeds, and as many known models.
# With more parameters than `FEW`, each slope is dear and the sweeps of the ends do more, so half.
STARTS, FEW = 4, 3
# A start this far below the best, relative to the spread of all samples, is not climbed.
BEHIND = 0.5
# The step of a finite difference, in half-widths. `build` need not be traceable, and its matrices
# need not be continuous, so it is the value that is differenced.
STEP = 1e-6
# A climb's accuracy, and its evaluations: so many, and so many more for each parameter.
TOLERANCE, EVALUATIONS, EVALUATIONS_EACH = 1e-6, 15, 3
# It ends where the slope would gain less than this share of the samples' spread over a half-width.
FLAT = 2e-4
# From the best point, each parameter is tried at its ends, so many times over at most.
MAX_SWEEPS = 3


class _Found(Exception):
    """Nothing can be worse."""


class _Summit(Exception):
    """A climb is over."""


class Search:
    """Of one family, within the box shrunk to `radius`."""

    def __init__(
        self,
        family: Family,
        fn: Callable[[Model], float],
        radius: float = 1.0,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        """`tick` is called at each evaluation, to show progress."""
        self.family, self.fn, self.radius, self.tick = family, fn, radius, tick
        self.values: dict[Model, float] = {}

    @property
    def worst(self) -> tuple[Model, float]:
        """The first of equals, so that what does not depend on the parameters stays nominal."""
        return max(self.values.items(), key=lambda pair: pair[1])

    def run(self, known: Sequence[Model], enough: float = np.inf, starts: int = STARTS) -> bool:
        """It ends early once a climb has got above `enough`, and returns whether it did not."""
        try:
            known_places = [np.clip(_place(m), -self.radius, self.radius) for m in known]
            places = np.array(
                [*known_places, *(self.radius * _place(m) for m in self.family.samples)]
            )
            values = np.array([self.value(place) for place in places])
            if not (spread := np.ptp(values)) > TOLERANCE * np.abs(values).max():
                return True
            for start in _starts(places, values, len(known), starts):
                if values[start] >= values.max() - BEHIND * spread:
                    self._climb(places[start], spread)
                if self.worst[1] > enough:
                    return False
            for _ in range(MAX_SWEEPS):
                before, axes = self.worst[1], np.eye(places.shape[1], dtype=bool)
                for axis, end in itertools.product(axes, (-self.radius, self.radius)):
                    self.value(np.where(axis, end, _place(self.worst[0])))
                if not self.worst[1] > before + TOLERANCE * spread:
                    break
                self._climb(_place(self.worst[0]), spread)
        except _Found:
            pass
        return True

    def value(self, place: Place) -> float:
        if (model := self.family.at(place)) not in self.values:
            self.values[model] = self.fn(model)
            self.tick()
        if self.values[model] == np.inf:
            raise _Found
        return self.values[model]

    def _climb(self, start: Place, scale: float) -> None:
        best = -np.inf

        def lowered(place: Place) -> tuple[float, Place]:
            nonlocal best
            place, step = np.clip(place, -self.radius, self.radius), STEP * self.radius
            value, steps = self.value(place), np.where(place > 0, -step, step)
            moved = np.array([self.value(place + step) for step in np.diag(steps)])
            uphill, best = (moved - value) / (steps * scale), max(best, value)
            free = np.clip(place + uphill, -self.radius, self.radius) - place
            if value == best and np.abs(free).max() < FLAT:
                raise _Summit
            return -value / scale, -uphill

        # The solver's own check of a stop would cost as many builds again. At a corner that every
        # slope points out of, it need not even be compiled.
        with contextlib.suppress(_Summit):
            lowered(start)
            scipy_method(
                lowered,
                start,
                jac=True,
                bounds=[(-self.radius, self.radius)] * len(start),
                tol=TOLERANCE,
                maxfev=EVALUATIONS + EVALUATIONS_EACH * len(start),
            )


def _place(model: Model) -> Place:
    assert model.place is not None
    return model.place


def _starts(places: np.ndarray, values: np.ndarray, known: int, count: int) -> list[int]:
    """Highest first. A tuned design has peaks of like height beside the models that it knows."""
    order = np.argsort(-values, kind="stable")
    order = order[np.sort(np.unique(places[order], axis=0, return_index=True)[1])]
    distances = np.linalg.norm(places[order, None] - places[order], axis=2)
    neighbours = np.argsort(distances, axis=1)[:, 1 : 2 + min(places.shape[1], 3)]
    summits = order[neighbours.min(1) > np.arange(len(order))]
    count = count if places.shape[1] <= FEW else -(-count // 2)
    chosen = {*summits[:count], *order[order < known][:count]}
    return [int(i) for i in order if i in chosen]
