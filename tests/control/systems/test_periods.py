"""Wherever systems are joined, their period is python-control's `common_timebase`."""

import dataclasses
import itertools
from typing import Any

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

from nsbundle import control as nc
from nsbundle import plot

from ..helpers import POINTS, as_given, assert_same_response, single_loop

TIMEBASES = [0, None, True, 1, 0.3, 3 * 0.1, float(np.float32(0.3)), 0.3001]
TRACK = nc.Hinf("r", "e")


def lag(dt, pole=-0.5):
    """By default it is stable in s and in z."""
    return ct.tf(0.2, [1, -pole], dt)


def plant(dt):
    return nc.Plant(ct.ss(-0.5, [[1, 1]], [[1], [1]], 0, dt), 1, 1)


class Lag(eqx.Module):
    k: Any
    dt: Any = eqx.field(static=True)

    def __call__(self):
        return nc.StateSpace(-0.5, 1.0, self.k, dt=self.dt)


def module(dt):
    return Lag(np.array(0.1), dt)


def uncertain(first, second):
    """The nominal one has to give a period, or be continuous, for the others to take it."""
    return nc.Uncertain(lambda k: plant(second if k > 0.9 else first), k=(0, 1))


def in_loop(dt, goal=TRACK, block=None, **more):
    return as_given(single_loop(block or nc.Gain(0.1), lag(dt), **more), goal)


JOINS = {
    "close": lambda a, b: plant(a).close(lag(b)),
    "BlockDiagonal": lambda a, b: nc.BlockDiagonal(module(a), module(b))(),
    "parts": lambda a, b: in_loop(a, f=(lag(b), "y")).system,
    "Delay": lambda a, b: in_loop(a, f=(nc.Delay(0, lag(b)), "y")).system,
    "module in a Loop": lambda a, b: in_loop(a, block=module(b)).system,
    "module on a Plant": lambda a, b: as_given(plant(a), None, module(b)).system,
    "module given to a Loop": lambda a, b: (
        as_given(single_loop(nc.Gain(), lag(a)), TRACK, {"u": module(b)}).system
    ),
    "fixed controller": lambda a, b: as_given(uncertain(a, a), None, lag(b)).system,
    "plants": lambda a, b: as_given([plant(a), plant(b)], None, nc.Gain()).closed_loops[1],
    "loops": lambda a, b: as_given(
        [single_loop(nc.PID(), lag(dt)) for dt in (a, b)], TRACK
    ).closed_loops[1],
}
# These sample a continuous system to suit.
WEIGHTS = {
    "mixed_sensitivity": lambda a, b: nc.mixed_sensitivity(lag(a), lag(b)).system,
    "Hinf": lambda a, b: in_loop(a, nc.Hinf("r", "e", weight=lag(b))).system,
    "H2": lambda a, b: in_loop(a, nc.H2("r", "y", weight=lag(b))).system,
    "LoopShape": lambda a, b: in_loop(a, nc.LoopShape("u", lag(b) + 1)).system,
    "StepTracking": lambda a, b: in_loop(a, nc.StepTracking(lag(b), "r", "y")).system,
    "UncertainDynamics": lambda a, b: in_loop(a, f=(nc.UncertainDynamics(lag(b)), "y")).system,
}


def assert_common(join, a, b):
    try:
        expected = ct.common_timebase(a, b)
    except ValueError:
        with pytest.raises(ValueError, match="Sampling periods are mixed"):
            join(a, b)
    else:
        assert join(a, b).dt == pytest.approx(float(expected or 0), rel=1e-7), (a, b)


@pytest.mark.slow
@pytest.mark.parametrize("place", JOINS | WEIGHTS)
def test_every_join_has_the_period_that_python_control_gives(place):
    for a, b in itertools.product(TIMEBASES, repeat=2):
        if place in WEIGHTS and b == 0:
            assert WEIGHTS[place](a, b).dt == float(a or 0)
        else:
            assert_common((JOINS | WEIGHTS)[place], a, b)


@pytest.mark.parametrize("other", TIMEBASES)
def test_what_build_returns_takes_the_nominal_period(other):
    assert_common(lambda a, b: as_given(uncertain(a, b), None, nc.Gain()).system, 0.3, other)


@pytest.mark.parametrize("dt", [True, None])
def test_a_timebase_stays_open_until_something_settles_it(dt):
    closed = nc.Plant(ct.ss(-0.5, [[1, 1, 1]], [[1], [1], [1]], 0, dt), 1, 1).close(lag(dt))
    assert nc.Plant(closed, 1, 1).close(lag(0.3)).dt == 0.3
    assert nc.mixed_sensitivity(lag(dt), lag(dt), 1).close(lag(0.3)).dt == 0.3
    assert plant(dt).close(ct.tf(2, 1, 0.3)).dt == 0.3
    assert as_given(plant(dt), None, nc.PID(dt=0.3)).system.dt == 0.3
    assert in_loop(0.3, block=nc.PID(dt=dt)).controller["u"].dt == 0.3


def test_matrices_that_hold_for_one_period_are_not_taken_for_another():
    for call in (
        lambda: nc.mixed_sensitivity(lag(True), lag(0)).close(lag(0.3)),
        lambda: nc.mixed_sensitivity(lag(None), lag(None, pole=0)).close(lag(0.3)),
        lambda: plant(0.3).close(nc.PID(1, 1, 1, 1, dt=True)()),
        lambda: plant(1e-9).close(lag(5e-9)),
        lambda: plant(0).close(lag(1e-9)),
    ):
        with pytest.raises(ValueError, match="Sampling periods are mixed"):
            call()


@pytest.mark.parametrize("dt", [True, None])
@pytest.mark.parametrize("above, below", [([1], [1, -0.5]), ([1], [1, -1]), ([1, 0.2, 0], [1])])
def test_an_open_weight_is_a_function_of_z(above, below, dt):
    G, K = lag(0.3), ct.tf([0.5, -0.2], [1, -1], 0.3)
    weight, z = ct.tf(above, below, dt), np.exp(1j * np.array([0.2, 1, 3]))
    block = nc.FixedOrder(1, A=nc.Parameter(1, fixed=True), B=1, C=0.3, D=0.5)
    for system in (
        nc.mixed_sensitivity(G, weight).close(K),
        in_loop(0.3, nc.Hinf("r", "e", weight=weight), block).goals[0].system,
    ):
        np.testing.assert_allclose(abs(system.to_control()(z)), abs(weight(z) / (1 + G(z) * K(z))))


@pytest.mark.parametrize(
    "design",
    [
        lambda dt, W: in_loop(dt, nc.Hinf("r", "e", weight=W)),
        lambda dt, W: in_loop(dt, nc.StepTracking(W, "r", "y")),
        lambda dt, W: in_loop(dt, f=(nc.UncertainDynamics(W), "y")),
    ],
)
def test_the_plant_decides_whether_a_system_without_a_timebase_is_stable(design):
    for dt, stable, unstable in ((0, -2, 0.5), (0.3, 0.5, -2)):
        design(dt, lag(None, stable))
        with pytest.raises(ValueError, match="must be stable"):
            design(dt, lag(None, unstable))


@pytest.mark.parametrize("dt", [True, None])
def test_an_open_target_is_measured_and_drawn_in_z(dt):
    target = ct.tf([1, -2], [1, -0.5], dt)
    design = in_loop(0.3, nc.LoopShape("u", target))
    w = np.array([0.5, 2, 9])
    z = np.exp(0.3j * w)
    L = 0.1 * lag(0.3)(z)
    expected = np.abs([target(z) / (1 + L), L / (1 + L) / target(z)])
    np.testing.assert_allclose(abs(design.goals[0].system.to_control()(z))[:, 0], expected)
    ax = plot.loop_shape(design, "u", frequencies=w, ax=Figure().subplots())
    (line,) = (line for line in ax.lines if line.get_label() == "target")
    np.testing.assert_allclose(line.get_ydata(), abs(target(z)))


def test_a_delay_counts_the_periods_that_another_loop_settles():
    delayed = single_loop(nc.Gain(1), nc.Delay(1, signal.dlti([0.2], [1, 0.5])))
    design = as_given([delayed, single_loop(nc.Gain(1), lag(0.25))], TRACK)
    z = ct.tf([1, 0], 1, 0.25)
    assert_same_response(design.transfer("r", "y"), ct.feedback(lag(0.25) / z**4))
    rounded = in_loop(float(np.float32(0.1)), f=(nc.Delay(0.3), "r")).transfer("r", "f")
    np.testing.assert_allclose(rounded.to_control()(POINTS), POINTS**-3)


def test_jit_tells_an_open_timebase_from_a_settled_one():
    close = jax.jit(lambda K: plant(0.3).close(K))
    K = nc.StateSpace(0.5, 1, 1, dt=True)
    assert close(K).dt == 0.3
    with pytest.raises(ValueError, match="controller has dt=1"):
        close(dataclasses.replace(K, dt=1))


@pytest.mark.slow
def test_a_loop_with_open_timebases_is_tuned_at_the_period_of_its_plant():
    loop = single_loop(Lag(np.array(0.1), None), lag(0.3, 0.5), v=(1 / ct.tf("z"), "y"), e="r - v")
    design = nc.tune(loop, goals=nc.Hinf("r", "e", weight=lag(None, 0.9)), starts=2)
    z, k = np.exp(1j * np.linspace(0, np.pi, 100_001)), design.controller["u"].k
    norm = np.abs(0.2 / (z - 0.9) / (1 + 0.2 * k / ((z + 0.5) * (z - 0.5) * z))).max()
    assert design.success and design.gamma == pytest.approx(norm, rel=1e-6) and norm < 1.9
    assert design.system.dt == 0.3 and "poles in z" in repr(design)
