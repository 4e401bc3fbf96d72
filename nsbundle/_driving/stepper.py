"""The `Stepper` is the solver's half of a solve: it turns a state and a sample into the next state.

It does not evaluate the problem. So its compiled code serves every problem of one size, unless it
has to call the user's code itself, for atoms or for curvature.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._objectives.staging import Inner
from .._objectives.tracing import filled
from .._runtime.arrays import Vector
from .._solver.oracle import Box, Question, Sample, Structure
from .._solver.parameters import Parameters
from .._solver.phases import Answer, Method, method_for
from .._solver.state import State
from .precision import converted


def same_form(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees differ at most in the entries of their arrays."""
    forms = [[(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)] for tree in (a, b)]
    return jax.tree.structure(a) == jax.tree.structure(b) and forms[0] == forms[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """The options, the bounds, and the code that the solver calls by itself.

    Attributes:
        like: The shapes of a sample.
        constants: The arrays that the code in `inner` closes over.
    """

    parameters: Parameters
    box: Box | None
    like: Sample
    inner: Inner
    constants: list[Any]
    method: Method

    @classmethod
    def of(
        cls, parameters: Parameters, box: Box | None, like: Sample, inner: Inner, constants: list
    ) -> "Stepper":
        """The stepper keeps the `constants` only if `inner` has code that needs them."""
        has_code = inner.pieces is not None or inner.curvature is not None
        method = method_for(parameters, like, inner.second_order)
        return cls(parameters, box, like, inner, constants if has_code else [], method)

    @property
    def vector(self) -> Any:
        """The shape and dtype of the solver's x."""
        slopes = self.like.objective.slopes
        return jax.ShapeDtypeStruct(slopes.shape[1:], slopes.dtype)

    def in_precision(self, dtype: Any) -> "Stepper":
        """With its numbers converted to `dtype`. The solver works in the dtype of `vector`."""
        parameters, box, like = converted((self.parameters, self.box, self.like), dtype)
        return dataclasses.replace(self, parameters=parameters, box=box, like=like)

    def blank(self, x: Vector) -> State:
        """The state that asks for `x` to be evaluated, in the user's precision."""
        return self.in_precision(self.parameters.dtype).start(x)

    @property
    def structure(self) -> Structure:
        """The code that the solver calls by itself, with its constants filled in."""
        inner = filled(self.inner, self.constants)
        return Structure(inner.pieces, inner.curvature)

    def start(self, x: Vector) -> State:
        """The state that asks for `x` to be evaluated."""
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.like)
        return self.method.initial(self.parameters, self.structure, self.box, x, like)

    def question(self, state: State) -> Question:
        """What to ask of the oracle."""
        return state.question(self.parameters)

    def answered(self, answer: Answer, state: State, sample: Sample) -> State:
        """The state after a sample. `answer` is the solver's function for the state's phase."""
        return answer(state, self.parameters, self.structure, sample)

    def reviewed(self, state: State) -> State:
        """The state after `Phase.review`, which evaluates no point."""
        assert self.method.review is not None
        return self.method.review(state, self.parameters, self.structure)

    def check_state(self, state: State, any_model: bool = False) -> None:
        """Raise if `state` was made for another form of problem or solver."""
        own = jax.eval_shape(self.blank, converted(self.vector, self.parameters.dtype))
        if not same_form(*map(_whatever_model, (own, state)) if any_model else (own, state)):
            raise ValueError(FOREIGN_STATE)


FOREIGN_STATE = (
    "state belongs to another problem: x, the kind of objective, the constraints, "
    "bundle_size or curvature differ in form."
)


def _whatever_model(state: State) -> tuple:
    """The parts of a state whose form does not depend on the model.

    Another function of x has other atoms. Its state is accepted, and the run begins afresh.
    """
    return state.centre, state.box, jax.eval_shape(lambda s: s.findings.multipliers, state)
