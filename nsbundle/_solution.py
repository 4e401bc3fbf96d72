"""The result of `minimize`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._driving.history import History
from ._driving.state import SolverState, reported
from ._objectives.problem import Problem
from ._objectives.staging import Staged
from ._runtime.arrays import on_device, replace
from ._runtime.compile import is_traced
from ._sensitivity.verdict import Verdict
from ._solver.certificate import Certificate
from ._solver.pieces.state import PieceState
from ._solver.state import State, Stats
from ._solver.status import COLLINEAR, MISREAD, Status, conflict, is_success

MISREAD_MODEL = "; the kinks that were read disagreed with the function, and were given up"


class Multipliers(eqx.Module):
    """Lagrange multipliers: 0 ∈ ∂f + Σ constraints_j ∂c_j + Σ equalities_j ∂h_j + bounds.

    Attributes:
        constraints: One for each inequality, in order; never negative. The entries of a dict are
            in the order of its sorted keys, as everywhere in JAX.
        equalities: One for each equality, in order.
        bounds: In the form of `x`: positive at an upper bound and negative at a lower one.
    """

    constraints: Float[Array, " inequalities"]
    equalities: Float[Array, " equalities"]
    bounds: PyTree

    def __repr__(self) -> str:
        if is_traced(self):
            return "Multipliers(<traced>)"
        parts = ", ".join(f"{name}={_short(value)}" for name, value in vars(self).items())
        return f"Multipliers({parts})"


class Solution(eqx.Module):
    """What `minimize` found, and what it has shown.

    Attributes:
        x: The solution, in the form of `x0`. Without `success`, the best point evaluated.
        value: The objective at `x`.
        aux: The objective's auxiliary data at `x`.
        success: Whether `x` is feasible and was shown to be approximately critical.
        status: A `Status`, as an integer array.
        certificate: What was shown, also when it fell short.
        violation: The largest violation of a constraint at `x`.
        multipliers: The Lagrange multipliers, or None without bounds and constraints.
        stats: The work done, including that of runs which this one resumed.
        history: The `History`, if it was asked for.
        state: For `minimize(fn, sol.x, state=sol.state)`.
    """

    x: PyTree
    value: Float[Array, ""]
    aux: Any
    success: Bool[Array, ""]
    status: Int[Array, ""]
    certificate: Certificate
    violation: Float[Array, ""]
    multipliers: Multipliers | None
    stats: Stats
    history: History | None
    state: SolverState
    _verdict: Int[Array, ""]
    _strains: Float[Array, " constraints"] | None = None
    _strict: bool = eqx.field(static=True, default=True)
    _found: str = eqx.field(static=True, default="")
    _unheld: str = eqx.field(static=True, default="")

    @property
    def message(self) -> Any:
        """What happened and what to try; after `vmap`, a list with one for each member."""
        if is_traced(self.status):
            return "The status is not known until the compiled program has run."

        flat = self.state._flat

        def describe(status: int, collinear: bool, misread: bool, strains: np.ndarray) -> str:
            slow = status in (Status.max_steps, Status.stalled)
            cause = MISREAD * bool(misread and isinstance(flat, PieceState))
            cause = cause or COLLINEAR * bool(slow and collinear)
            if status == Status.infeasible:
                cause += conflict(strains, flat.inequalities or 0)
            unheld = f" {self._unheld}" * bool(self._unheld and not is_success(status))  # pyright: ignore
            return Status(status).message + cause + unheld

        status, collinear, misread = map(np.asarray, (self.status, flat.collinear, flat.misread))
        strains = np.zeros(status.shape) if self._strains is None else np.asarray(self._strains)
        messages = np.empty(status.shape, object)
        for at in np.ndindex(status.shape):
            flags = bool(collinear[at]), bool(misread[at])
            messages[at] = describe(int(status[at]), *flags, strains[at])
        return messages.tolist()

    @property
    def derivative_message(self) -> Any:
        """Why a derivative is NaN, for a solution returned from a differentiated function."""
        if is_traced(self._verdict):
            return "That is not known until the compiled program has run."
        describe = np.vectorize(lambda own: Verdict(own).message(self._strict), otypes=[object])
        return describe(np.asarray(self._verdict)).tolist()

    def __repr__(self) -> str:
        if is_traced((self.status, self.value, self.x)):
            return "Solution(<traced>)"
        if self.status.ndim:
            kinds, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(
                f"{n} {Status(int(k)).name}" for k, n in zip(kinds, counts, strict=True)
            )
            title = f"Solution of batch shape {self.status.shape}: {tally}"
            return f"{title}\n  value: {_short(self.value)}"
        shown, stats = self.certificate, self.stats
        rows = {
            "success": f"{bool(self.success)} ({Status(int(self.status)).name})",
            "message": self.message,
            "value": f"{float(self.value):.12g}",
            "x": _short(self.x),
            "violation": self.multipliers and f"{float(self.violation):.1e}",
            "certificate": f"|subgradient| {float(shown.subgradient_norm):.1e} within radius "
            f"{float(shown.radius):.1e}, "
            f"linearisation error {float(shown.linearisation_error):.1e}",
            "model": self._found + MISREAD_MODEL * bool(self.state._flat.misread),
            "not read": self._unheld * bool(self.success),
            "work": f"{stats.evaluations} evaluations: {stats.serious_steps} serious steps, "
            f"{stats.null_steps} null steps",
        }
        return "\n".join(["Solution", *(f"  {k + ':':<13}{v}" for k, v in rows.items() if v)])


class Result(eqx.Module):
    """The parts of a solution that a derivative may be asked of, as the solver has them."""

    x: Any
    value: Any
    aux: list[Any]
    multipliers: tuple[Any, Any] | None  # Of the constraints, and of the bounds.
    verdict: Any

    @classmethod
    def of(cls, state: State) -> "Result":
        """From the state in which a run ended."""
        point, multipliers = reported(state), None
        if state.inequalities is not None or state.box is not None:
            multipliers = (found := state.findings).multipliers, found.forces
        return cls(point.x, point.value, point.aux, multipliers, np.int32(Verdict.unasked))


def solution_of(
    problem: Problem,
    staged: Staged,
    held: SolverState,
    strict: bool,
    result: Result | None = None,
    history: History | None = None,
    unfinished: Status = Status.max_steps,
) -> Solution:
    """The outcome of a run, in NumPy if the state is. One still running is called `unfinished`."""
    state = held._flat
    layout, result, point = problem.layout, result or Result.of(state), reported(state)
    xp: Any = jnp if isinstance(state.status, jax.Array) else np
    with np.errstate(invalid="ignore"):  # The start may be infinite.
        radius = state.certificate.radius + xp.linalg.norm(point.x - state.centre.x)
    if history is not None and history.x is not None:
        history = replace(history, x=layout.unflatten(history.x, only_variables=True))
    multipliers = None
    if result.multipliers is not None:
        (both, forces), split = result.multipliers, state.inequalities or 0
        forces = layout.unflatten(forces, only_variables=True)
        multipliers = Multipliers(both[:split], both[split:], forces)
    return Solution(
        x=layout.unflatten(result.x),
        value=result.value,
        aux=problem.aux_of(result.aux),
        success=is_success(state.status),
        status=xp.where(state.running, np.int32(unfinished), state.status),
        certificate=replace(state.certificate, radius=radius),
        violation=point.violation,
        multipliers=multipliers,
        stats=state.stats,
        history=history,
        state=held,
        _verdict=result.verdict,
        _strains=None if state.inequalities is None else state.findings.strains,
        _strict=strict,
        _found=staged.found,
        _unheld=staged.culprit.described(problem.forms) if staged.culprit else "",
    )


def delivered(solution: Solution) -> Solution:
    """With JAX's arrays in all that is not opaque."""
    return replace(on_device(replace(solution, state=None)), state=solution.state)


def _short(tree: PyTree) -> str:
    """Arrays by their ends, on one line."""
    if eqx.is_array(tree):
        text = np.array2string(np.asarray(tree), precision=8, threshold=8, edgeitems=3)
    elif type(tree) is dict and len(tree) <= 4:
        text = "{" + ", ".join(f"{key!r}: {_short(value)}" for key, value in tree.items()) + "}"
    else:
        size = sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))
        text = f"{type(tree).__name__} of {size} variables"
    return " ".join(text.split())
