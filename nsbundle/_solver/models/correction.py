"""A second-order correction: what a null step teaches a model that already knows the kinks.

Along a curved kink the linearised arguments miss the kink by the square of the step, and a good
step is rejected (the Maratos effect). So the arguments are shifted by what they missed there.
"""

import dataclasses

import jax.numpy as jnp

from ..._atoms.interface import Blocks, pairing
from ..._runtime.arrays import Scalar, Vector, replace
from ..tangent.terms import Terms

WORTHWHILE = 0.25
"""The share of the first-order decrease that a shift has to take away."""


@dataclasses.dataclass(frozen=True)
class Correction:
    """The shifted model, and how much higher it is at the rejected step."""

    terms: Terms
    rise: Scalar

    @classmethod
    def of(cls, terms: Terms, arguments: Blocks, step: Vector) -> "Correction":
        """From the true `arguments` after `step`. It changes nothing unless it is of use."""
        images = terms.apply(step)
        shifts = [
            jnp.where(
                g == -jnp.inf, 0, group.atom.centred(g) - group.atom.centred(group.arguments + a)
            )
            for group, g, a in zip(terms.groups, arguments, images, strict=True)
        ]

        def shifted(shifts: list) -> Terms:
            # The part of the shift that the multipliers see is curvature, and Q has it already.
            groups = (
                replace(g, arguments=g.arguments + s, values=g.values + pairing(g.start, s))
                for g, s in zip(terms.groups, shifts, strict=True)
            )
            return replace(terms, groups=tuple(groups))

        decrease = terms.decrease_at(step, images)
        rise = decrease - shifted(shifts).decrease_at(step, images)
        useful = (rise > WORTHWHILE * decrease) & jnp.isfinite(rise) & jnp.any(step != 0)
        return cls(shifted([jnp.where(useful, s, 0) for s in shifts]), jnp.where(useful, rise, 0))
