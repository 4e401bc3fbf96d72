"""Samples at some distance from the centre, which show the slopes in every direction.

A run need not have moved in all directions, and one that it has not tried looks as flat as one
that is. So before the basis is changed, a point is evaluated for each flat direction, and two more.
Among many variables there are a few such points, after a search for the flattest direction.
"""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, norm, replace, scalar, scatter
from ...status import Status
from .basis import Basis
from .search import FlatSearch
from .slopes import FEW

DISTANCE, SEARCH_DISTANCE = 0.3, 0.05
"""How far the points are from the centre, relative to the problem's length; and those of the
search, which is faster where the slopes change linearly."""

FIRST_DUE = 15
"""A run that is still going is reviewed after this many times n + 10 evaluations, and again each
time that their number has doubled."""

MOST_COUNTED = 16
"""The most that n counts for where a review does not grow with it."""


class Review(eqx.Module):
    """The progress of a survey, and what is remembered from one review to the next."""

    blocked: Flag  # Whether a review is wanted because of a wall.
    due: Count  # At so many evaluations, one is wanted.
    left: Count  # Points still to be surveyed.
    surveyed: Flag  # Whether this review has had its survey.
    status: Count  # That is held back until then.
    changes: Count  # Of the basis.
    fruitless: Count  # How many of them in a row gained nothing...
    merit: Scalar  # ...from this,
    slack: Scalar  # ...which was known so well when it was first reached.
    floor: Scalar  # The tolerance that the last stop met, which a new basis need not better.
    search: FlatSearch | None  # Among many variables.

    @classmethod
    def first(cls, x: Vector, n: Count, full: bool) -> "Review":
        """Before any evaluation."""
        no = jnp.array(False)
        n = jnp.minimum(n, MOST_COUNTED) if not full else n
        return cls(
            blocked=no,
            due=count(FIRST_DUE * (n + 10)),
            left=count(),
            surveyed=no,
            status=count(Status.running.value),
            changes=count(),
            fruitless=count(),
            merit=scalar(jnp.inf, x),
            slack=scalar(0, x),
            floor=scalar(0, x),
            search=None if full else FlatSearch.of(0 * x, 0 * x),
        )

    @property
    def searching(self) -> Flag:
        """Whether it belongs to the search, with which that survey begins."""
        if self.search is None:
            return jnp.array(False)
        return (self.left == FEW) & self.search.goes_on

    def called_off(self, condition: Flag) -> "Review":
        """With no survey under way, if `condition` holds."""
        left = jnp.where(condition, 0, self.left)
        return replace(self, left=left, surveyed=self.surveyed & ~condition)


def offset(index: Count, centre: Vector, length: Scalar) -> Vector:
    """A step of this length in a direction without pattern."""
    draw = scatter(index, len(centre), centre)
    return length * draw / norm(draw)


def survey_point(
    review: Review, basis: Basis, z: Vector, x: Vector, length: Scalar, index: Count
) -> Vector:
    """A point of a survey around the centre `z`, which is the user's `x`."""
    step = offset(index, z, DISTANCE * length)
    if (box := basis.inner_box) is not None:
        step = jnp.where(box.clip(z + step) == z + step, step, -step)
    if review.search is not None:
        step = jnp.where(review.searching, SEARCH_DISTANCE * length * review.search.direction, step)
    if box is not None:
        step = box.clip(z + step) - z
    return z + basis.room(x, step) * step
