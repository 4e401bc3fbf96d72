"""Several goals and plants, against python-control. `benchmarks/designs.py` has slower checks."""

import control as ct
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import nsbundle as nsb
from benchmarks.designs import norm, regular_plant, step_gap
from nsbundle import control as nc
from nsbundle.control._goals.poles import read_poles

from ...helpers import AS_USUAL
from ..helpers import rounded, system_of

pytestmark = pytest.mark.slow

s = ct.tf("s")


def test_h2_state_feedback_is_the_lqr_gain():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((3, 3)), rng.standard_normal((3, 2))
    D = np.zeros((8, 5))
    D[3:5, 3:] = np.eye(2)
    system = nc.StateSpace(A, np.hstack([np.eye(3), B]), np.vstack([np.eye(5, 3), np.eye(3)]), D)
    design = nc.tune(nc.Plant(system, 3, 2), nc.Gain(), [nc.H2()], starts=3)
    gain, cost, _ = ct.lqr(A, B, np.eye(3), np.eye(2))
    np.testing.assert_allclose(design.controller.K, -gain, atol=1e-3)
    assert design.success and design.gamma == pytest.approx(np.sqrt(np.trace(cost)), rel=1e-8)


class TestMixedH2Hinf:
    """A full-order controller, whose optima without the bound are known."""

    P = regular_plant(1, states=2)
    least_hinf = ct.hinfsyn(P, 1, 1)[2]
    h2_loop = P.lft(ct.h2syn(P, 1, 1))

    def tune(self, bound):
        goals = [nc.H2(), nc.Hinf(bound=bound)]
        design = nc.tune(nc.Plant(self.P, 1, 1), nc.FixedOrder(2), goals, starts=3)
        return design, self.P.lft(design.system.to_control())

    def test_a_loose_bound_leaves_the_h2_optimum(self):
        design, _ = self.tune(2 * norm(self.h2_loop))
        assert design.success and not design.goals[1].active and not design.system.D.any()
        assert design.gamma == pytest.approx(ct.norm(self.h2_loop, 2), rel=1e-5)

    def test_a_tight_bound_is_active(self):
        bound = (self.least_hinf + norm(self.h2_loop)) / 2
        design, loop = self.tune(bound)
        assert design.success and design.goals[1].active
        assert 0.999 * bound <= norm(loop) <= bound
        assert design.goals[1].value == pytest.approx(norm(loop), rel=1e-7)
        assert design.gamma == pytest.approx(ct.norm(loop, 2), rel=1e-7)
        assert design.gamma > ct.norm(self.h2_loop, 2)

    def test_the_controller_is_modal_and_keeps_its_goals_at_its_digits(self):
        bound = (self.least_hinf + norm(self.h2_loop)) / 2
        design, _ = self.tune(bound)
        (a, b), (c, d) = design.controller.A
        assert b == c == 0 or (a, b) == pytest.approx((d, -c))
        np.testing.assert_allclose(*map(np.linalg.norm, (design.system.B, design.system.C)))

        def keeps(digits):
            loop = self.P.lft(rounded(design.system, digits).to_control())
            return norm(loop) <= 1.01 * bound and ct.norm(loop, 2) <= 1.01 * design.gamma

        assert design.digits <= 4 and keeps(design.digits) and not keeps(design.digits - 1)
        assert "poles: " in repr(design)

    def test_an_impossible_bound_gives_the_closest_design(self):
        design, loop = self.tune(0.5 * self.least_hinf)
        assert not design.success and "Hard goals not met: Hinf" in design.message
        assert [goal.met for goal in design.goals] == [True, False]
        assert not any(run.feasible for run in design.runs)
        assert norm(loop) <= 1.01 * self.least_hinf


def test_a_discrete_pid_meets_its_margins_poles_and_bounds():
    dt = 0.1
    G, reference = (ct.c2d(ct.ss(system), dt) for system in (1 / (s + 1) ** 3, 1 / (0.5 * s + 1)))
    goals = [
        nc.StepTracking(reference),
        nc.Margins(gain_db=6, phase_deg=65),
        nc.Poles(min_decay=0.3, min_damping=0.5),
        nc.Hinf(weight=reference, band=(1, 5), bound=2),
    ]
    block = nc.PID(kd=nc.Parameter(lower=0, upper=1.5), tf=nc.Parameter(0.05, fixed=True))
    plant = nc.mixed_sensitivity(G, w3=1)
    design = nc.tune(plant, block, goals, starts=3)
    assert design.success and design.controller.tf == 0.05 and design.controller.kd <= 1.5

    L = G * design.system.to_control()
    poles = np.log(ct.feedback(L).poles().astype(complex)) / dt
    values = [
        1 / norm(ct.feedback(1, L) - 0.5),
        -poles.real.max(),
        (-poles.real / abs(poles)).min(),
        abs((reference * ct.feedback(L))(np.exp(1j * dt * np.linspace(1, 5, 20_000)))).max(),
    ]
    np.testing.assert_allclose([goal.value for goal in design.goals[1:]], values, rtol=1e-6)
    assert values[1] >= 0.3 and values[2] >= 0.5 and any(g.active for g in design.goals[1:])
    gain, phase = ct.margin(ct.frd(L, np.geomspace(0.01, 30, 2000)))[:2]
    assert gain >= 10 ** (6 / 20) and phase >= 65
    assert design.gamma == pytest.approx(step_gap(ct.feedback(L), reference, 60), rel=0.01)

    again = nc.tune(plant, design.controller, goals, starts=1)
    assert again.controller.tf == 0.05 and again.controller.kd <= 1.5
    assert again.gamma == pytest.approx(design.gamma, rel=1e-3)


class Lead(eqx.Module):
    """gain (s + zero) / (s + pole)."""

    gain: jax.Array
    zero: jax.Array
    pole: jax.Array

    def __call__(self):
        return nc.StateSpace(-self.pole, 1.0, self.gain * (self.zero - self.pole), self.gain)


class TestSimultaneousStabilisation:
    def tune(self, models):
        block = Lead(jnp.array(1.0), jnp.array(1.0), nc.Parameter(2.0, upper=30))
        goals = [nc.Poles(min_decay=0.1), nc.StableController(min_decay=5)]
        return nc.tune([nc.mixed_sensitivity(G) for G in models], block, goals, starts=3)

    def test_plants_of_two_sizes(self):
        models = [1 / s**2, 1 / (s - 2), 3 / (s**2 - 1)]
        design = self.tune(models)
        c = design.controller
        assert design.success and isinstance(c, Lead) and 5 <= c.pole <= 30
        K = float(c.gain) * (s + float(c.zero)) / (s + float(c.pole))
        decays = [-ct.feedback(G * K).poles().real.max() for G in models]
        assert min(decays) >= 0.1
        np.testing.assert_allclose([goal.value for goal in design.goals[:3]], decays, rtol=1e-6)

    def test_plants_that_no_controller_serves(self):
        design = self.tune([1 / (s**2 - 1), 1 / (s - 2), -1 / (s**2 - 1)])
        assert not design.success and "No stabilising controller was found" in design.message


def test_a_custom_goal_that_is_negative_with_goals_for_each_plant():
    """The pole is a + k, so the worst of a₀ + k and -(a₁ + k) - 9 is least where they tie."""

    def pole(loop):
        return loop.A[0, 0]

    def fastness(loop):
        return -loop.A[0, 0] - 9

    plants = [nc.Plant(nc.StateSpace(a, [1, 1], [1, 1]), 1, 1) for a in (1.0, -2.0)]
    goals = [nc.Custom(pole, plants=0), nc.Custom(fastness, plants=1)]
    design = nc.tune(plants, nc.Gain(), goals, starts=2, devices=jax.devices())
    k = brentq(lambda k: (1 + k) - (2 - k - 9), -20, 0)
    assert pytest.approx(k) == design.controller.K and design.gamma == pytest.approx(1 + k)
    assert [(g.name, g.plant, g.active) for g in design.goals] == [
        ("Custom(pole)", 0, True),
        ("Custom(fastness)", 1, True),
    ]


def test_the_systems_behind_weighted_channels_and_margins():
    rng = np.random.default_rng(0)
    P = ct.ss(*(rng.standard_normal(shape) for shape in ((2, 2), (2, 4), (6, 2), (6, 4))))
    plant, K, z = nc.Plant(P, 3, 2), rng.standard_normal((2, 3)), 0.7j
    controller, G = nc.StateSpace([], [], [], K), P(z)[3:, 2:]
    expected = [
        (nc.Hinf(1, [2, 0], weight=1 / (s + 1)), P.lft(K, 2, 3)(z)[[2, 0], 1:] / (z + 1)),
        (nc.Margins(gain_db=1), np.linalg.inv(np.eye(2) - K @ G) - np.eye(2) / 2),
        (nc.Margins(gain_db=1, at="output"), np.linalg.inv(np.eye(3) - G @ K) - np.eye(3) / 2),
    ]
    for goal, response in expected:
        np.testing.assert_allclose(system_of(goal, plant, controller).to_control()(z), response)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_slopes_of_pole_measures(dt):
    A, direction = np.random.default_rng(1).standard_normal((2, 4, 4))

    def theirs(t):
        poles = np.linalg.eigvals(A + t * direction).astype(complex)
        poles = poles[poles.imag >= 0]
        poles = np.log(poles) / dt if dt else poles
        return np.sort([poles.real, poles.real / abs(poles), abs(poles)])[:, :-3:-1]

    def ours(t):
        system = nc.StateSpace(A + t * direction, np.ones(4), np.ones(4), dt=dt)
        return jax.vmap(lambda measure: read_poles(system, measure).pieces[:2])(jnp.arange(3))

    values, slopes = jax.jit(lambda t: jax.jvp(ours, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(values, theirs(0), atol=1e-12)
    np.testing.assert_allclose(slopes, (theirs(1e-6) - theirs(-1e-6)) / 2e-6, atol=1e-7)


def test_a_custom_goal_has_its_kinks_pinned_and_offers_the_pieces_of_a_maximum():
    """Plain `jit(grad(fn))` gets El-Attar's function wrong with JAX 0.10 on a CPU."""
    problem = nsb.problems.luksan_vlcek()["ElAttar"]

    def read(fn, x):
        loop = nc.StateSpace(-np.eye(6), np.ones(6), x)
        return nc.Custom(lambda loop: fn(loop.C[0]))._measure().read(loop, np.inf, True).pieces

    slope = jax.jit(jax.grad(lambda x: read(problem.fn, x)[0]), compiler_options=AS_USUAL)
    for x in problem.x0 + np.random.default_rng(0).normal(size=(10, 6)) / 2:
        np.testing.assert_allclose(slope(x), jax.grad(problem.fn)(x), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(np.sort(read(lambda c: abs(c).max(), x)), np.sort(abs(x)))
