"""The solver's half of a solve. Unless it holds code for atoms, it serves any problem of a size."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atoms.pieces import Pieces
from .._atoms.table import Table, Tabulation
from .._objectives.staging import Inner
from .._objectives.tracing import filled
from .._runtime.arrays import Flag, Scalar, Vector, replace
from .._runtime.jacobians import jacobian_of
from .._solver.curvature.given import GivenCurvature
from .._solver.models.pieces import off_guards
from .._solver.oracle import Box, Sample, Structure
from .._solver.parameters import Parameters
from .._solver.scaling.review import review
from .._solver.state import State, initial_state
from .._solver.status import is_success
from .._solver.step import advance
from .._solver.stopping.zeros import move_if_no_worse, zeroed_centre
from .._solver.tangent.newton import is_formed

Jacobians = tuple[tuple[Array | None, ...], ...]


def same_form(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees differ at most in the entries of their arrays."""
    forms = [[(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)] for tree in (a, b)]
    return jax.tree.structure(a) == jax.tree.structure(b) and forms[0] == forms[1]


def _constant_blocks(pieces: Pieces, n: int) -> list[bool]:
    """Which blocks have a dense Jacobian that never changes, and that there is room for."""
    blocks = zip(pieces.band.members, pieces.affine, pieces.shapes, strict=True)
    return [m is None and affine and is_formed(math.prod(s), n) for m, affine, s in blocks]


def _giving(known: Array | None) -> Callable[[Vector], Array] | None:
    return None if known is None else lambda _: known


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """The options, the bounds, and the code that the solver calls by itself.

    Attributes:
        like: The shapes of a sample.
        constants: Of the code in `inner`.
        jacobians: Of the objective's atoms and of a constraint's, where they never change.
    """

    parameters: Parameters
    box: Box | None
    like: Sample
    inner: Inner
    constants: list[Any]
    jacobians: Jacobians = ((), ())

    def _pieces(self) -> tuple[Any, Pieces | None]:
        inner = filled(self.inner, self.constants)
        return inner.pieces, inner.held and inner.held[1]

    @property
    def has_constant_jacobians(self) -> bool:
        """Whether `constant_jacobians` would give any."""
        n, both = self.like.objective.slopes.shape[1], (self.inner.pieces, *(self.inner.held or ()))
        return any(any(_constant_blocks(p, n)) for p in both if isinstance(p, Pieces))

    def constant_jacobians(self) -> Jacobians:
        """The value for `jacobians`, which is worth computing once."""
        slopes = self.like.objective.slopes
        x = jnp.zeros(slopes.shape[1], slopes.dtype)

        def of(pieces: Any) -> tuple[Array | None, ...]:
            if not isinstance(pieces, Pieces):
                return ()
            apply = jax.linearize(pieces.arguments, x)[1]
            return tuple(
                jacobian_of(lambda v, index=index: apply(v)[index], x) if constant else None
                for index, constant in enumerate(_constant_blocks(pieces, len(x)))
            )

        return tuple(map(of, self._pieces()))

    def _parameters(self) -> Parameters:
        if (given := filled(self.inner.curvature, self.constants)) is None:
            return self.parameters
        return replace(self.parameters, curvature=GivenCurvature(given, given.shapes.shape))

    def structure(self, table: Table | None) -> Structure:
        """What is known beside the samples; of tabulated pieces, from this table."""
        pieces, held = (
            replace(p, jacobians=tuple(map(_giving, known))) if isinstance(p, Pieces) else p
            for p, known in zip(self._pieces(), self.jacobians, strict=True)
        )
        if isinstance(pieces, Tabulation):
            assert table is not None
            pieces = pieces.pieces(table)
        return Structure(self.box, pieces, held and self.inner.held and (self.inner.held[0], held))

    def start(self, x: Vector) -> State:
        """The state that asks for `x` to be evaluated."""
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.like)
        return initial_state(self._parameters(), self.structure(like.table), x, like)

    def question(self, state: State) -> tuple[Vector, Vector, Scalar, Array]:
        """What to ask of the oracle: see `Staged.oracle`."""
        penalty = state.memory.penalty
        weights = state.request[:0] if penalty is None else penalty.weight / penalty.scales
        level = jnp.where(state.running, state.reject_above(self.parameters), jnp.inf)
        return state.request, off_guards(state.request, self.box), level, weights

    def advance(self, state: State, sample: Sample, surveying: bool | None = None) -> State:
        """The state after the answer."""
        return advance(self._parameters(), self.structure, state, sample, surveying)

    def review(self, state: State) -> State:
        """The state after the review that it wants."""
        return review(self._parameters(), self.structure(state.table), state)

    def zeroed(self, state: State) -> tuple[State, Flag] | None:
        """A success that asks for a point with exact zeros, and whether it is one; if any can."""
        if (x := zeroed_centre(self.structure(state.table), state)) is None:
            return None
        wanted = is_success(state.status) & jnp.any(x != state.centre.outer)
        return replace(state, request=jnp.where(wanted, x, state.request)), wanted

    def end_at_request(self, state: State, sample: Sample) -> State:
        """The state after the answer to that."""
        return move_if_no_worse(self.parameters, state, state.request, sample)

    def check_state(self, state: State, any_model: bool = False) -> None:
        """Raise if `state` was made for another form of problem or solver."""
        slopes = self.like.objective.slopes
        both = jax.eval_shape(self.start, jnp.zeros(slopes.shape[1], slopes.dtype)), state
        if not same_form(*(map(_without_model, both) if any_model else both)):
            raise ValueError(FOREIGN_STATE)


FOREIGN_STATE = (
    "state belongs to another problem: x, the kind of objective, the constraints, "
    "bundle_size or curvature differ in form."
)


def _without_model(state: State) -> State:
    """Another function of the same x has other atoms, and a run then begins afresh."""
    penalty = state.memory.penalty and replace(state.memory.penalty, held=None)
    memory = replace(state.memory, objective=None, penalty=penalty)
    return replace(state, memory=memory, table=None, basis=None, slopes=None)
