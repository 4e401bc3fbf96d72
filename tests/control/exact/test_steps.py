"""Overshoot and settling, as the solver sees them and as they are reported."""

import control as ct
import jax
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._norms.transient import read_transient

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
            return read_transient(nc.StateSpace(*system(t), dt), start, both).pieces.max()

        return jax.value_and_grad(value)(t)

    for start, both in ((0.0, False), (0.0, True), (5.0, True), (7.0, True)):
        value, slope = ours(0.0, start, both)
        assert value == pytest.approx(theirs(0, start, both), rel=1e-4)
        difference = (ours(1e-7, start, both)[0] - ours(-1e-7, start, both)[0]) / 2e-7
        assert slope == pytest.approx(float(difference), rel=1e-4)
    assert ours(50.0, 0.0, False)[0] == np.inf  # It is unstable.
