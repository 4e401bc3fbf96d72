"""Steps 6 and 8: update τ and the choice of Q after a trial. Also the second-order correction.

ρ is the actual decrease over the predicted one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks, pairing
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import Flag, Scalar, Vector, epsilon, ratio, replace, scalar
from ..parameters import Parameters
from ..tangent.terms import Terms
from .proposal import Search, Trial

FIRST_TAU, FIRST_TAU_IF_EXACT = 0.1, 1e-12
"""With the first value, the first step changes f by a few times V. The second is for a model that
is the problem itself, whose step need not be held back."""

EXACT, POOR = 0.01, 0.25
"""A ρ within `EXACT` of 1 lowers τ a thousandfold. A serious step with ρ < `POOR` doubles τ."""

FALL = 0.2
"""The factor by which τ is multiplied after any other good step."""


def first_tau(parameters: Parameters, expansion: Expansion) -> Scalar:
    """Step 1: the initial τ."""
    tau = parameters.initial_proximity
    if tau is None:
        # In a recursion each variable moves all that follows, so a step is long in their units.
        least = FIRST_TAU_IF_EXACT / (len(expansion.x) ** 2 if expansion.scales else 1)
        tau = scalar(jnp.where(expansion.is_exact, least, FIRST_TAU), expansion.x)
    return tau if parameters.max_proximity is None else jnp.minimum(tau, parameters.max_proximity)


def searching_on(
    parameters: Parameters,
    search: Search,
    trial: Trial,
    rise: Scalar,
    mendable: Scalar | float,
    serious: Flag,
    usable: Flag,
    tolerance: Scalar,
    expansion: Expansion,
) -> Search:
    """`search` with τ and the choice of Q updated after a trial, where the merit rose by `rise`.

    `mendable` is the part of the rise by which the penalty exceeds the Lagrangian's terms for the
    constraints. The next step removes that part again, so it is no reason to keep the steps short.
    """
    rho, tau = ratio(-rise, trial.predicted), search.tau
    fall = jnp.where(rho > parameters.good_ratio, FALL, 1)
    fall = jnp.where(jnp.abs(rho - 1) < EXACT, 1e-3, fall)
    fall = jnp.where(rho < POOR, 2, fall)
    good = ratio(mendable - rise, trial.predicted) > parameters.good_ratio
    fall = jnp.where(good, jnp.minimum(fall, FALL), fall)
    lower = jnp.maximum(fall * tau, epsilon(tau) ** 2)
    # A null step adds nothing to the model, so the paper's ρ̃ is 1 and τ rises. Doubling has no
    # effect while the proximity term is small beside the predicted decrease. So τ rises to a share
    # of `felt`, the value at which the two are comparable, or ten times that after a very bad
    # trial.
    felt = ratio(trial.predicted, trial.squared_length) * jnp.where(usable & (rho > -1e3), 1, 10)
    # As in Dennis, Gay and Welsch's NL2SOL, the Q that came closer is the one to use next.
    by_convex = trial.by_hessian - trial.shift * trial.squared_length / 2
    exact = (jnp.abs(rise + by_convex) <= jnp.abs(rise + trial.by_other)) | expansion.is_exact
    # Without squares the other Q is zero. A Hessian that needed no shift is always preferred to it.
    exact |= jnp.all(expansion.residuals == 0) & (trial.shift == 0)
    # When the Hessian is dropped, τ takes over the damping that the Hessian's shift gave.
    lower = jnp.where(search.is_exact & ~exact, jnp.maximum(lower, FALL * trial.shift), lower)
    if parameters.max_proximity is not None:
        lower = jnp.minimum(lower, parameters.max_proximity)
    return replace(
        search,
        tau=jnp.where(serious, lower, jnp.maximum(4 * tau, 0.3 * felt)),
        is_exact=jnp.where(usable & (search.side == 0), exact, search.is_exact),
        # The next gain is guessed as the prediction's error plus the decrease that τ held back.
        level=jnp.where(
            serious,
            jnp.minimum(
                jnp.abs(rise + trial.predicted) + jnp.abs(trial.promise + rise), search.level
            ),
            search.level,
        ),
        refutations=jnp.where(serious & (rise < -10 * tolerance), 0, search.refutations),
    )


def nested_correction(here: Expansion, there: Expansion, pieces: Pieces, step: Vector) -> Blocks:
    """`correction` for nested kinks: each argument's own error, plus that from kinks inside it."""
    nest, kinks, x = pieces.nest, here.kinks, here.x
    assert nest is not None
    parts = list(zip(here.atoms, here.arguments, there.arguments, strict=True))
    rises = [atom.value(new) - atom.value(old) for atom, old, new in parts[:kinks]]
    none = jax.tree.map(jnp.zeros_like, (here.arguments[:kinks], rises))
    images = jax.jvp(lambda x, v: nest.along(x, none[0], v, True), (x, none[1]), (step, rises))[1]
    own = [
        jnp.where((old > -jnp.inf) & (new > -jnp.inf), new - old - images[index], 0)
        for (_, old, new), index in zip(parts, pieces.held_blocks, strict=True)
    ]
    below = nest.changes(x, jnp.zeros_like(x), (), kicks=own)
    return tuple(shift + below[i] for shift, i in zip(own, pieces.held_blocks, strict=True))


def correction(
    here: Expansion,
    there: Expansion,
    terms: Terms,
    factors: Sequence[Block],
    multipliers: Blocks,
    step: Vector,
    shortfall: Scalar,
) -> tuple[Blocks, Flag]:
    """What the linearised arguments missed after a step, and whether that explains its `shortfall`.

    A step along a curved kink leaves the kink by the square of its length, so a good step can be
    rejected (the Maratos effect). A second-order correction shifts the arguments by what their
    linearisation missed, and solves again. `shortfall` is the predicted less the actual decrease.
    """
    shifts, explained = [], scalar(0, step)
    parts = zip(
        here.atoms,
        here.arguments,
        terms.apply(step),
        there.arguments,
        factors,
        multipliers,
        strict=True,
    )
    for atom, g, image, true, factor, block in parts:
        live = (g > -jnp.inf) & (true > -jnp.inf)
        shifts.append(shift := jnp.where(live, true - g - image, 0))
        expected = jnp.where(g > -jnp.inf, factor * (g + image), -jnp.inf)
        # Q already has the part of the shift that the multipliers weigh, so that is subtracted.
        rise = atom.value(expected + factor * shift) - atom.value(expected)
        explained += jnp.sum(rise - pairing(jnp.nan_to_num(block), factor * shift))
    return tuple(shifts), (explained > shortfall / 4) & jnp.isfinite(explained)
