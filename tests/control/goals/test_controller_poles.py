"""`StableController`, and the note on a controller that is not."""

import control as ct
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._tuning.buildable.notes import notes_on
from nsbundle.control._tuning.posing.task import Task

from ..helpers import examined, s, single_loop

G = 1 / (s + 1) ** 2


def lag(pole):
    return nc.FixedOrder(1, A=[[pole]], B=[[1.0]], C=[[0.1]], D=[[0.0]])


def decay(loop, **options):
    return -examined(loop, nc.StableController(**options))[1].value


class Resonant(eqx.Module):
    """With `free`, the poles are ±√-w, which lie on the axis only for some w."""

    w: jax.Array
    free: bool = eqx.field(static=True)

    def __call__(self):
        A = jnp.array([[0, 1.0 if self.free else self.w], [-self.w, 0]])
        return nc.StateSpace(A, jnp.ones((2, 1)), jnp.ones((1, 2)))


def judged(block, goals=()):
    """The number of the controller's states that the goal looks at."""
    task = Task.of(single_loop(block, G), None, [nc.StableController(), *goals], 1e-8, None)
    return len(task.views[0, 0].close(task.setting.structure.example.first).A)


def test_the_integrator_of_a_pid_is_allowed_and_its_filter_is_judged():
    assert decay(single_loop(nc.PID(1.0, 0.1, 0.2, 0.25), G)) == pytest.approx(4)
    sampled = single_loop(nc.PID(1.0, 0.1, 0.2, 0.25), ct.c2d(G, 0.1))
    assert decay(sampled) == pytest.approx(-np.log(0.25 / 0.35) / 0.1)


def test_only_poles_that_no_parameter_moves_off_the_axis_are_allowed():
    assert judged(nc.FixedOrder(3)) == 3
    assert judged(nc.FixedOrder(3), [nc.Hinf("r", "e", weight=1 / s)]) == 2
    assert judged(nc.FixedOrder(3), [nc.Hinf("r", "e", weight=1 / (s**2 + 4))]) == 1
    companion = nc.Parameter([[0, 1], [0, -1.0]], fixed=[[True, True], [False, False]])
    assert judged(nc.FixedOrder(2, A=companion)) == 2
    assert [judged(Resonant(jnp.array(2.0), free)) for free in (False, True)] == [0, 2]


def test_blocks_are_chosen_by_their_keys():
    loop = nc.Loop({"e": "r - y", "v": (lag(0.5), "e"), "u": (lag(-3.0), "v"), "y": (G, "u")})
    found = [decay(loop, blocks=keys) for keys in ("u", ["v"], ("u", "v"), None)]
    assert found == pytest.approx([3, -0.5, -0.5, -0.5])
    with pytest.raises(ValueError, match=r"no block 'e'. The blocks are \['v', 'u'\]"):
        decay(loop, blocks="e")
    with pytest.raises(ValueError, match="no key"):
        nc.tune(nc.mixed_sensitivity(G, 1), nc.Gain(), [nc.StableController(blocks="u")])
    for wrong in ([], 0):
        with pytest.raises(ValueError, match="blocks must be a key"):
            nc.StableController(blocks=wrong)


@pytest.mark.parametrize(
    ("block", "plant", "noted"),
    [
        (lag(0.5), G, True),
        (lag(0.5), G / s, True),
        (lag(-1.2), ct.c2d(G, 0.1), True),
        (lag(0.5), ct.c2d(G, 0.1), False),
        (lag(0.5), 1 / (s - 1), False),
        (nc.PID(1.0, 0.1, 0.2, 0.25), G, False),
    ],
)
def test_an_unstable_controller_is_noted_if_the_plant_is_not(block, plant, noted):
    task = Task.of(single_loop(block, plant), None, [nc.Hinf("r", "e")], 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    assert any("controller is unstable" in note for note in notes_on(task, x, -1.0, 3)) == noted


@pytest.mark.slow
def test_a_stable_compensator_for_a_converter_beats_a_pid():
    """The PID has this structure, and reaches 0.0773 on a grid."""

    def loop(load):
        inductance, capacitance, a = 4.7e-6, 100e-6, load / (load + 5e-3)
        rates = np.diag([1 / inductance, 1 / capacitance])
        A, B = [[-0.02 - a * 5e-3, -a], [a, -a / load]], [[12, a * 5e-3], [0, -a]]
        stage = ct.c2d(ct.ss(rates @ A, rates @ B, [[a * 5e-3, a]], [[0, -a * 5e-3]]), 2e-6)
        late = {"late": (nc.Delay(2e-6), "u"), "y": (stage, ("late", "i"))}
        return single_loop(nc.FixedOrder(3), stage, **late)

    margins = nc.Margins(at="u", gain_db=6, phase_deg=45)
    goals = [nc.Hinf("i", "y", weight=(s + 3e4) / s), margins, nc.StableController()]
    design = nc.tune([loop(0.33), loop(33)], goals=goals, starts=4)
    sizes = np.sort(abs(design.system.to_control().poles()))
    assert design.success and design.gamma < 0.0773
    assert sizes[1] < 1 and sizes[2] == pytest.approx(1, abs=1e-12)
