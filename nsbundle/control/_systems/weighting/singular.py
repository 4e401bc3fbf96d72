"""A weight with poles on the axis or at infinity, which a closed loop's zeros have to cancel.

Its states would make the product unstable, so it gets none. Where M = (A, B, C, D) vanishes at λ,
M(s) / (s - λ) is (A, B, C (A - λ)⁻¹, 0); and where D vanishes, s M(s) is (A, B, C A, C B).
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..connect import matrices, namespace
from ..precision import TINY
from ..state_space import StateSpace

# A sum has cancelled if it is this small beside its terms, or beside what its factors could give.
# Closing a loop and solving with it round some hundred times.
CANCELLED, CANCELLED_IN_NORM = 1e-11, 1e-15
# Off the axis and off the real line, so that it is no pole of a weight.
TEST_POINT = 0.6 + 0.9j


def differentiated(polynomial: Float[Any, "degree p z"], system: StateSpace) -> tuple[Any, ...]:
    """The C and D of the proper part of `polynomial(s) system(s)`, and the polynomial left over.

    The coefficients are those of s, s², and so on.
    """
    xp = namespace(polynomial, system)
    A, B, C, D = matrices(system, xp)
    rows, markov, sizes, bound = [C], [D], [xp.abs(D)], xp.abs(C)
    for _ in polynomial:
        markov.append(rows[-1] @ B)
        sizes.append(bound @ xp.abs(B))
        rows, bound = [*rows, rows[-1] @ A], bound @ xp.abs(A)

    def coefficient(power: int) -> Any:
        terms = [(P, k - power) for k, P in enumerate(polynomial, 1) if k >= power]
        zero = xp.zeros((polynomial.shape[1], B.shape[1]))
        value = sum((P @ markov[i] for P, i in terms), zero)
        size = sum((xp.abs(P) @ sizes[i] for P, i in terms), zero)
        return xp.where(xp.abs(value) < CANCELLED * size, 0.0, value)

    outputs = xp.zeros((polynomial.shape[1], len(A)))
    outputs = sum((P @ row for P, row in zip(polynomial, rows[1:], strict=True)), outputs)
    return outputs, coefficient(0), [coefficient(k + 1) for k in range(len(polynomial))]


class Singular(eqx.Module):
    """`direct + Σ residues[j] / Π(s - poles[: j + 1]) + Σ polynomial[k] s^(k + 1)`."""

    direct: Float[np.ndarray, "p z"]
    poles: Inexact[np.ndarray, " r"]
    residues: Inexact[np.ndarray, "r p z"]
    polynomial: Float[np.ndarray, "degree p z"]

    def applied(self, system: StateSpace) -> StateSpace:
        """The product with a stable system, but for the terms that `is_finite_on` looks at."""
        xp = namespace(self, system)
        A, B, C, D = matrices(system, xp)
        outputs, through, _ = differentiated(self.polynomial, system)
        for residue, (_, rows) in zip(self.residues, self._divided(A, C, xp), strict=True):
            outputs = outputs + (residue @ rows).real
        return StateSpace(A, B, self.direct @ C + outputs, self.direct @ D + through, system.dt)

    def feedthrough(self, system: StateSpace) -> Any:
        return self.direct @ system.D + differentiated(self.polynomial, system)[1]

    def is_finite_on(self, system: StateSpace) -> Any:
        return self.is_proper_on(system) & self.is_cancelled_by(system)

    def is_proper_on(self, system: StateSpace) -> Any:
        xp = namespace(self, system)
        return ~xp.asarray(differentiated(self.polynomial, system)[2]).any()

    def is_cancelled_by(self, system: StateSpace) -> Any:
        """Whether the product has no pole where this weight has."""
        xp = namespace(self, system)
        A, B, C, D = (M.astype(self.poles.dtype) for M in matrices(system, xp))
        try:
            steps = self._divided(A, C, xp)
        except np.linalg.LinAlgError:  # The system has a pole there itself.
            return np.False_
        if not steps:
            return np.True_
        pace = xp.abs(C).sum() / (xp.abs(steps[0][1]).sum() + TINY) + TINY
        point = self.poles[0].astype(complex) + pace.astype(complex) * TEST_POINT
        total = allowed = value = noise = 0.0
        for pole, residue, (shifted, rows) in zip(self.poles, self.residues, steps, strict=True):
            # The system's divided difference, with the error of the solve taken out.
            states = xp.linalg.solve(shifted, B)
            term = D - rows @ B - (C - rows @ shifted) @ states
            size = xp.abs(D) + xp.abs(rows) @ xp.abs(shifted) @ xp.abs(states)
            norms = xp.outer(xp.abs(rows).sum(1), xp.abs(B).sum(0))
            gap = point - pole.astype(complex)
            value = (value + term.astype(complex)) / gap
            noise = (noise + CANCELLED * size + CANCELLED_IN_NORM * norms) / xp.abs(gap)
            total += residue.astype(complex) @ value
            allowed += xp.abs(residue) @ noise
            C, D = rows, 0 * D
        return xp.all(xp.abs(total) <= allowed)

    def response(self, points: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k p z"]:
        fractions = 1 / np.cumprod(points[:, None] - self.poles, axis=1)
        powers = points[:, None] ** np.arange(1, len(self.polynomial) + 1)
        terms = np.tensordot(fractions, self.residues, 1) + np.tensordot(powers, self.polynomial, 1)
        return self.direct + terms

    def _divided(self, A: Any, C: Any, xp: Any) -> list[tuple[Any, Any]]:
        """For each pole: A less it, and C divided by all of those so far."""
        A, C, identity = (M.astype(self.poles.dtype) for M in (A, C, xp.eye(len(A))))
        steps = []
        for pole in self.poles:
            shifted = A - pole * identity
            C = xp.linalg.solve(shifted.T, C.T).T
            steps.append((shifted, C))
        return steps

    def shifted(self, signals: int) -> "Singular":
        """Behind so many signals that pass unchanged."""
        corner = ((0, 0), (signals, 0), (signals, 0))
        direct = np.pad(self.direct, corner[1:])
        direct[:signals, :signals] = np.eye(signals)
        residues, polynomial = (np.pad(M, corner) for M in (self.residues, self.polynomial))
        return Singular(direct, self.poles, residues, polynomial)
