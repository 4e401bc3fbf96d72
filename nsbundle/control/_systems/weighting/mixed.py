"""The plant of a mixed-sensitivity design."""

from typing import Any

import numpy as np

from ...._runtime.compile import is_traced
from ..connect import beside, matrices, namespace, series, static_gain
from ..conversion.libraries import system_or_gain
from ..periods import common_timebase, period_of, retimed
from ..plant import Plant, Unweighted
from ..state_space import StateSpace
from .weight import Weight, as_weight, side_by_side


def mixed_sensitivity(G: Any, w1: Any = None, w2: Any = None, w3: Any = None) -> Plant:
    """The plant whose closed loop is `[w1 S; w2 K S; w3 T]`, with the states of `G` once.

    The input w is the reference, and the controller sees the error: this is negative feedback, as
    with `control.augw`. Goals know the signals as "r", "z1", "z2", "z3", "e" and "u".

    Args:
        G: the system to control.
        w1, w2, w3: weights on the error, the controls and the output, as for `Hinf`. `w3` may be
            improper if `w3 G` is proper. None leaves those outputs out.
    """
    G = system_or_gain("G", G)
    each = {"w1": w1, "w2": w2, "w3": w3}
    given = {name: as_weight(name, w) for name, w in each.items() if w is not None}
    timebase = common_timebase({"G": G._timebase}, (w.proper._timebase for w in given.values()))
    xp, dt = namespace(G), period_of(timebase)
    (A, B, C, D), (p, m) = matrices(G, xp), G.D.shape
    error = xp.hstack([-C, xp.eye(p), -D])  # Each signal, from the state, r and u.
    signals = {
        "w1": error,
        "w2": xp.eye(m, len(A) + p + m, len(A) + p),
        "w3": xp.hstack([C, xp.zeros((p, p)), D]),
    }

    def system_to(rows: Any) -> StateSpace:
        return StateSpace(A, xp.hstack([0 * C.T, B]), rows[:, : len(A)], rows[:, len(A) :], dt)

    weights, outputs, names = [], [], []
    for name, weight in given.items():
        rows = signals[name]
        weight = weight.fitted(name, len(rows), dt)
        names += _names(f"z{name[1]}", len(weight.proper.D))
        if len(weight.polynomial):
            weight, rows = _with_derivatives(name, weight, system_to(rows))
        weights, outputs = [*weights, weight], [*outputs, rows]
    bare = system_to(xp.vstack([*outputs, error]))
    whole = side_by_side(weights or [Weight.of(static_gain(np.zeros((0, 0)), dt))])
    stable, singular = whole.split()
    # The timebase stays open unless these matrices hold for this period alone: a weight has been
    # sampled at it, or else has been differentiated or split as one in continuous time.
    in_s = not dt and (singular is not None or any(len(w.polynomial) for w in given.values()))
    if in_s or any(weight.is_continuous for weight in given.values()):
        timebase = dt
    plant = Plant(retimed(series(bare, beside(whole.proper, after=p)), timebase), p, m)
    names = (*_names("r", p), *_names("u", m)), (*names, *_names("e", p))
    object.__setattr__(plant, "_names", names)
    if singular is not None:
        system = series(bare, beside(stable, after=p))
        unweighted = Unweighted(system, whole.marginal_part(), singular)
        object.__setattr__(plant, "_unweighted", unweighted)
    return plant


def _names(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]


def _with_derivatives(name: str, weight: Weight, signal: StateSpace) -> tuple[Weight, Any]:
    """A proper weight that does the same, and the rows that give its inputs."""
    own, xp = weight.proper, namespace(signal)
    product = Weight(static_gain(0 * own.D, 0), weight.polynomial).after(signal)
    if not is_traced(product) and len(product.polynomial):
        raise ValueError(
            f"{name} is improper, and so is its product with the signal that it weights. Only w3 "
            "can rise for ever, and no faster than G falls. Add fast poles to it."
        )
    rows = xp.block([[signal.C, signal.D], [product.proper.C, product.proper.D]])
    B, D = np.hstack([own.B, 0 * own.C.T]), np.hstack([own.D, np.eye(len(own.D))])
    return Weight.of(StateSpace(own.A, B, own.C, D)), rows
