"""What is measured of a step, as the solver sees it and as it is reported."""

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import lambertw

from nsbundle import control as nc
from nsbundle.control._goals.steps.measures import Excursion

from ..helpers import examined, s


def second_order(damping):
    return 3 / (s**2 + 2 * damping * s + 1)


@pytest.mark.parametrize("damping", [0.02, 0.5, 0.9, 2.0])
@pytest.mark.parametrize("fast", [1, 1e6 / (s + 1e6)])
def test_the_overshoot_and_the_settling_time_of_a_second_order_lag(damping, fast):
    loop = nc.Loop({"y": (-second_order(damping) * fast, "r")})
    overshoot = np.exp(-np.pi * damping / np.sqrt(1 - damping**2)) if damping < 1 else 0
    assert examined(loop, nc.StepResponse(overshoot=1))[1].value == pytest.approx(
        overshoot, rel=1e-4
    )
    t, (p, q) = np.linspace(0, 250, 500_000), np.roots([1, 2 * damping, 1])
    errors = abs((q * np.exp(p * t) - p * np.exp(q * t)) / (p - q))
    found = examined(loop, nc.StepResponse(settling_time=4))[1]
    assert found.shown == pytest.approx(t[errors > 0.02][-1], abs=2e-3)
    assert found.value == pytest.approx(errors[t >= 4].max(), rel=5e-4)


@pytest.mark.parametrize("gain", [1e-9, -5.0])
def test_a_response_that_dies_away_settles_against_its_peak(gain):
    """The step is gain · t exp(-t), whose peak is at t = 1."""
    goal = nc.StepResponse(settling_time=4)
    loop, found = examined(nc.Loop({"y": (gain * s / (s + 1) ** 2, "r")}), goal)
    assert found.value == pytest.approx(4 * np.exp(-3), rel=2e-4)
    assert found.shown == pytest.approx(-lambertw(-0.02 / np.e, -1).real, abs=2e-3)
    seen = goal._parts()[0]._measure().read(loop.system, np.inf, True).pieces.max()
    assert seen == pytest.approx(4 * np.exp(-3), rel=2e-4)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_solver_s_values_and_slopes(dt):
    lags = ct.ss(second_order(0.2)), ct.ss((1 - s) / (s + 0.5) * 50 / (s + 50))
    base = ct.c2d(ct.append(*lags), dt) if dt else ct.append(*lags)
    rng = np.random.default_rng(0)
    changes = [rng.standard_normal(M.shape) * (dt or 1) for M in (base.A, base.B, base.C, base.D)]

    def system(t):
        return [M + t * dM for M, dM in zip((base.A, base.B, base.C, base.D), changes, strict=True)]

    def theirs(t, start, both):
        loop, times = ct.ss(*system(t), dt), np.arange(0, 20, dt or 2e-3)
        errors = np.diagonal(ct.step_response(loop, times).outputs) / np.diag(loop.dcgain()) - 1
        return (abs(errors) if both else errors)[times >= start - 1e-9].max()

    @jax.jit
    def ours(t, start, both):
        def value(t):
            measure = eqx.tree_at(lambda m: (m.start, m.both), Excursion(relative=1), (start, both))
            return measure.read(nc.StateSpace(*system(t), dt), np.inf, True).pieces.max()

        return jax.value_and_grad(value)(t)

    for start, both in ((0.0, 0.0), (0.0, 1.0), (5.0, 1.0), (7.0, 1.0)):
        value, slope = ours(0.0, start, both)
        assert value == pytest.approx(theirs(0, start, both), rel=1e-4)
        difference = (ours(1e-7, start, both)[0] - ours(-1e-7, start, both)[0]) / 2e-7
        assert slope == pytest.approx(float(difference), rel=1e-4)
    assert ours(50.0, 0.0, 0.0)[0] == np.inf  # It is unstable.


# The error of 1 / (s² + 2 ζ s + 1), with ζ = 0.3, and the goals' values on a fine grid.
TIMES = np.linspace(0, 80, 800_001)
ERROR = -np.exp(-0.3 * TIMES) * np.cos(0.91**0.5 * TIMES - np.arcsin(0.3)) / 0.91**0.5
RISE = TIMES[np.argmax(ERROR >= -0.1)] - TIMES[np.argmax(ERROR >= -0.9)]
VALUES = [
    (nc.StepIntegral(), 3 * np.trapezoid(abs(ERROR), TIMES)),
    (nc.StepIntegral(kind="itae"), 3 * np.trapezoid(TIMES * abs(ERROR), TIMES)),
    (nc.StepIntegral(kind="ise"), 9 * (1 + 4 * 0.09) / (4 * 0.3)),
    (nc.StepPeak(), 3 * (1 + np.exp(-0.3 * np.pi / 0.91**0.5))),
    (nc.StepResponse(rise_time=2), RISE),
    (nc.StepResponse(rise_time=2, soft=True), RISE / 2),
    (nc.StepResponse(final_value=-2.9), 0.1),
    (nc.StepResponse(settling_time=9, within=0.5, soft=True), 6 * abs(ERROR[TIMES >= 9]).max()),
]


@pytest.mark.slow
@pytest.mark.parametrize("goal, expected", VALUES)
def test_each_quantity_by_numpy_and_for_the_solver_with_its_slope(goal, expected):
    fast = 1e6 / (s + 1e6)
    loop, estimate = examined(nc.Loop({"y": (-second_order(0.3) * fast, "r")}), goal)
    assert estimate.value == pytest.approx(expected, rel=2e-4)
    A, B, C, D = (getattr(loop.system, name) for name in "ABCD")

    @jax.jit
    @jax.value_and_grad
    def ours(t):
        system = nc.StateSpace(A - t * np.eye(len(A)), B, C, D)
        return goal._parts()[0]._measure().read(system, np.inf, True).pieces.max()

    value, slope = ours(0.0)
    assert value == pytest.approx(expected, rel=2e-4)
    assert slope == pytest.approx(float(ours(1e-6)[0] - ours(-1e-6)[0]) / 2e-6, rel=2e-3)


@pytest.mark.parametrize("kind, expected", [("iae", 0.1), ("itae", 0.099), ("ise", 1e-4 / 0.0199)])
def test_the_integrals_of_a_sampled_lag_are_sums(kind, expected):
    """The error is -0.1 · 0.99^k, at the times 0.01 k."""
    lag, goal = ct.tf(0.001, [1, -0.99], 0.01), nc.StepIntegral(kind=kind)
    loop, estimate = examined(nc.Loop({"y": (lag, "r")}), goal)
    read = jax.jit(lambda system: goal._measure().read(system, np.inf, True).pieces[0])
    assert [estimate.value, read(loop.system)] == pytest.approx([expected] * 2, rel=2e-4)


def test_a_small_slow_tail_counts_in_full():
    loop = nc.Loop({"y": (ct.ss(np.diag([-1, -1e-4]), [[1], [1e-4]], [[1, 1e-7]], 0), "r")})
    assert examined(loop, nc.StepIntegral(kind="itae"))[1].value == pytest.approx(11, rel=1e-3)


def test_a_delay_adds_its_time_to_the_integral_and_keeps_the_height_of_a_kick():
    lag = nc.Loop({"y": (nc.Delay(2, 1 / (s + 1)), "r")})
    assert examined(lag, nc.StepIntegral())[1].value == pytest.approx(3, rel=1e-4)
    assert examined(lag, nc.StepResponse(rise_time=1))[1].value == pytest.approx(np.log(9), 1e-4)
    kick = nc.Loop({"y": (nc.Delay(2, (s + 1) / (1e-4 * s + 1)), "r")})
    assert examined(kick, nc.StepPeak())[1].value == pytest.approx(1e4)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_delayed_reference(dt):
    """The gap is e^-t (1 - e^-t) after the delay, and the transient has the energy 1.5 + 1/2."""
    loop = nc.Loop({"y": (nc.Delay(1.5, 2 / (s + 2)), "r")}, dt=dt)
    value = examined(loop, nc.StepTracking(nc.Delay(1.5, 1 / (s + 1))))[1].value
    assert value == pytest.approx((1 / 12 / 2) ** 0.5, rel=3e-3)
    early = nc.Loop({"y": (1 / (s + 1), "r")}, dt=dt)
    value = examined(early, nc.StepTracking(nc.Delay(1.5, 1 / (s + 1))))[1].value
    assert value == pytest.approx(((1.5 - 1 + np.exp(-1.5)) / 2) ** 0.5, rel=3e-3)
