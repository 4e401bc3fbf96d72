"""Warnings about a controller that would be hard to implement, each with its remedy."""

import jax
import numpy as np
from jaxtyping import Float

from ..._blocks.pid import PID
from ..._diagrams.view import View
from ..._goals.norms import H2, Hinf
from ..._systems.axis import in_s
from ..._systems.connect import matrices, response
from ..._systems.plant import Plant, controlled_part
from ..._systems.precision import EPS
from ..._systems.state_space import StateSpace
from ..._systems.units import SAMPLE_DIRECTION
from ..posing.derivatives import ideal_derivatives
from ..posing.hidden_modes import pole_in_words
from ..posing.task import Task
from .digits import FEW_DIGITS

# A decay rate within this factor of `min_decay` is at the edge of stability.
AT_THE_EDGE = 10
# A loop gain is very high if it is still this at the plant's fastest pole.
HIGH_LOOP_GAIN = 1e4
# A controller amplifies noise if its gain rises by this factor beyond the loop's crossover.
HIGH_RISE = 200.0
# If a goal weights the controls, the user has chosen the gain. We then warn only above this.
HIGH_GAIN = 1e6
# A controller's pole is idle if it is this much faster than both the plant and the crossover.
HIGH_SPEED = 1e4
SAMPLES_PER_DECADE, DECADES_BEYOND = 3, 10


def notes_on(task: Task, x: Float[np.ndarray, " n"], abscissa: float, digits: int) -> list[str]:
    controller = task.controllers(x)
    # Models that share a controller are judged together.
    served: dict[int, tuple[StateSpace, list[Plant]]] = {}
    for own, plant in zip(map(controller, task.models.values()), task.plants, strict=True):
        served.setdefault(id(own), (own, []))[1].append(plant)
    notes = [note for pair in served.values() for note in _on_gain_and_speed(task, *pair)][:1]
    # An ideal derivative has a rising gain by request, and measured data give no model to judge by.
    notes = [] if ideal_derivatives(task.template) or task.is_measured else notes
    notes += [note for pair in served.values() for note in _on_instability(task, *pair)][:1]
    if not task.is_measured and abscissa > -AT_THE_EDGE * task.min_decay:
        notes.append(
            f"A pole decays at only {-abscissa:.2g}, next to min_decay: the optimum lies at the "
            "edge of stability. Add Poles(min_decay=...) for a usable margin."
        )
    if digits > FEW_DIGITS:
        remedy = "Keep them all, or add Margins(...) or Poles(...) for a less delicate design."
        if task.units.dt and task.units.speeds.min() * task.units.dt < 10.0 ** (2 - FEW_DIGITS):
            remedy = "Fast sampling puts poles close to 1: keep them all, or sample more slowly."
        notes.append(
            f"The parameters need {digits} significant digits to keep every goal within 1%. "
            + remedy
        )
    return notes


def _on_instability(task: Task, controller: StateSpace, plants: list[Plant]) -> list[str]:
    """An unstable plant may need an unstable controller, so only a stable one gets the note."""

    def growing(system: StateSpace) -> np.ndarray:
        poles = np.linalg.eigvals(np.asarray(system.A))
        return poles[in_s(poles, task.units.dt).real > EPS**0.5 * task.units.speeds.max()]

    stated = any(
        part.unstable_poles for m in task.models.values() for part, _ in m.diagram.measured
    )
    unstable = stated or any(len(growing(plant.system)) for plant in plants)
    if unstable or not len(poles := growing(controller)):
        return []
    pole = pole_in_words(poles[np.argmax(np.imag(poles))], task.units.dt)
    return [
        f"The controller is unstable, with a pole at {pole}, although the plant is not. It runs "
        "away when the loop is opened or an actuator saturates. Add StableController()."
    ]


def _on_gain_and_speed(task: Task, controller: StateSpace, plants: list[Plant]) -> list[str]:
    dt, fastest = task.units.dt, task.units.speeds.max()
    # Sample a little off the imaginary axis, so that a sharp resonance does not dominate.
    low, high = task.units.speeds.min() / 10, 2 / dt if dt else fastest * 10.0**DECADES_BEYOND
    w = np.geomspace(low, high, 2 + int(SAMPLES_PER_DECADE * np.log10(high / low)))
    points = np.exp(SAMPLE_DIRECTION * w * dt) if dt else SAMPLE_DIRECTION * w
    K = response(controller, points)
    loops = [K @ response(controlled_part(plant), points) for plant in plants]
    loop_gains, gains = np.abs(np.linalg.eigvals(loops)).max((0, 2)), np.abs(K).max((1, 2))
    falls = w[1:][(loop_gains[:-1] >= 1) & (loop_gains[1:] < 1)]
    crossover = falls.max() if len(falls) else fastest
    around = gains[(w <= crossover) & (w >= crossover / 10)].max(initial=0.0)
    peak = gains[w >= min(crossover, fastest)].max(initial=0.0)
    speed = np.abs(in_s(np.linalg.eigvals(np.asarray(controller.A)), dt)).max(initial=0.0)

    weighted = _controls_are_weighted(task)
    doubted = peak > HIGH_GAIN or not weighted
    delayed = any(model.diagram.times.any() for model in task.models.values())
    poles = "" if delayed else "Poles(max_frequency=...)"
    if _has_free_filter(task):
        slower = "Give the derivative filter a floor: PID(tf=Parameter(lower=...))."
    else:
        slower = "Add StableController(max_frequency=...)" + f" or {poles}" * bool(poles) + "."
    weight = "weight the controls more" if weighted else "weight the controls in a goal"
    if doubted and np.interp(fastest, w, loop_gains) > HIGH_LOOP_GAIN:
        return [
            f"The gains are very high, up to {peak:.2g}, and the optimum may lie at infinity. To "
            f"keep them down, {weight}, bound the parameters, or add {poles or 'Margins(...)'}."
        ]
    if doubted and (top := gains[w >= crossover].max(initial=0.0)) > HIGH_RISE * around > 0:
        return [
            f"The gain is very high at high frequencies: {top:.2g}, against {around:.2g} around "
            f"{crossover:.2g} rad per unit of time, so noise is amplified. {slower}"
        ]
    if peak > HIGH_GAIN and peak > HIGH_LOOP_GAIN * task.units.gains.min():
        return [
            f"The gains are very high, up to {peak:.2g}. To keep them down, {weight} or bound the "
            "parameters."
        ]
    if not dt and speed > HIGH_SPEED * max(crossover, fastest):
        return [
            f"The controller has a pole at {speed:.2g} rad per unit of time, far faster than the "
            f"loop. A lower order may do as well. {slower}"
        ]
    return []


def _controls_are_weighted(task: Task) -> bool:
    """Whether some norm would grow with the controller's gain: D12 and D21 have full rank."""

    def is_regular(view: View) -> bool:
        plant = view.plant
        (z, w), D = plant._sizes, matrices(plant.system, np)[3]
        D12 = D[:z, w:] if view.weight is None else view.weight.direct @ D[:z, w:]
        ranks = [np.linalg.matrix_rank(M) if M.size else 0 for M in (D[z:, :w], D12)]
        return ranks == [plant.n_meas, plant.n_ctrl]

    views = task.views.items()
    return any(is_regular(view) for (k, _), view in views if isinstance(task.goals[k], Hinf | H2))


def _has_free_filter(task: Task) -> bool:
    blocks = jax.tree.leaves(task.template, is_leaf=lambda block: isinstance(block, PID))
    return any(isinstance(block, PID) and not np.all(block.tf.fixed) for block in blocks)
