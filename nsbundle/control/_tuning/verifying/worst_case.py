"""Finding the worst values of uncertain parameters.

We sample the box of values, climb from the best samples by local searches, and then try each
parameter at both ends of its range. Each range is scaled to [-1, 1].
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .... import scipy_method
from ..posing.family import Family, Model, Place

# Climbs begin at up to STARTS samples that are higher than their neighbours, and as many known
# models. With more than FEW parameters we take half as many, because gradients cost more.
STARTS, FEW = 4, 3
# A start this far below the best, relative to the spread of all samples, is not climbed.
BEHIND = 0.5
# The step of a finite difference, in half-widths. `build` need not be traceable, and its matrices
# need not be continuous, so it is the value that is differenced.
STEP = 1e-6
# A climb has this tolerance, and EVALUATIONS evaluations plus EVALUATIONS_EACH per parameter.
TOLERANCE, EVALUATIONS, EVALUATIONS_EACH = 1e-6, 15, 3
# It ends where the slope would gain less than this share of the samples' spread over a half-width.
FLAT = 2e-4
# A sweep moves each parameter of the worst point to both ends of its range, one at a time.
MAX_SWEEPS = 3


class _Found(Exception):
    """Raised at an infinite value, since nothing can be worse."""


class _Summit(Exception):
    """A climb is over."""


class Search:
    """A search for the model of a family that maximises `fn`, in the box of half-width `radius`."""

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
        """The worst model and its value. Ties go to the earliest, which is the nominal one."""
        return max(self.values.items(), key=lambda pair: pair[1])

    def run(self, known: Sequence[Model], enough: float = np.inf, starts: int = STARTS) -> bool:
        """Search, and return True. Stop early and return False if a climb gets above `enough`."""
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

        # We stop the climb ourselves, since the solver's check of a stop would double the number of
        # models built. If the start is already a maximum, the solver is not even compiled.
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
    """Indices of the places to climb from, highest first.

    The first `known` places are the models tuned for. Tuning makes their values similar, so each is
    likely to be near a peak.
    """
    order = np.argsort(-values, kind="stable")
    order = order[np.sort(np.unique(places[order], axis=0, return_index=True)[1])]
    distances = np.linalg.norm(places[order, None] - places[order], axis=2)
    neighbours = np.argsort(distances, axis=1)[:, 1 : 2 + min(places.shape[1], 3)]
    summits = order[neighbours.min(1) > np.arange(len(order))]
    count = count if places.shape[1] <= FEW else -(-count // 2)
    chosen = {*summits[:count], *order[order < known][:count]}
    return [int(i) for i in order if i in chosen]
