"""How the solver learns of an evaluation that another library has made."""

from typing import Any

from jaxtyping import PyTree

from .._objectives.interface import Evaluation, Objective
from .._runtime.arrays import Scalar


class Told(Objective):
    """An objective that was evaluated elsewhere; `args` begins with its value and subgradient."""

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return args[0]

    def evaluate(self, x: PyTree, *args: Any, reject_above: Scalar) -> Evaluation:
        return Evaluation(args[0], args[1])
