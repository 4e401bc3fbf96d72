"""Weights as textbooks write them, and modes that an opened loop hides."""

import control as ct
import jax
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._tuning.posing.task import Task

from ..helpers import (
    POINTS,
    as_given,
    assert_same_response,
    examined,
    pi,
    random_system,
    s,
    single_loop,
)

G, K = 2 / (s + 1) ** 3, 0.5 + 0.2 / s
S, T = ct.feedback(1, G * K), ct.feedback(G * K)
LOOP = single_loop(pi(0.5, 0.2), G)
COLUMN = ct.ss(-np.diag([1.0, 2.0]), np.eye(2), [[1, 0.3], [-0.4, 2]], 0)


@pytest.mark.parametrize(
    "output, weight, loop",
    [
        ("e", 1 / s, S),
        ("e", (s / 1.5 + 10) / s, S),
        ("e", ct.ss((s + 2) / (s * (s + 1e-3))), S),
        ("y", s**3 / 10 + s + 1, T),
        ("y", (s + 1) ** 3 / (s + 5), T),
    ],
)
def test_the_product_is_stable_and_has_the_response_of_its_factors(output, weight, loop):
    system = as_given(LOOP, nc.Hinf("r", output, weight=weight)).goals[0].system
    assert np.linalg.eigvals(system.A).real.max() < 0
    np.testing.assert_allclose(
        system.to_control()(POINTS), weight(POINTS) * loop(POINTS), rtol=1e-9
    )


@pytest.mark.parametrize(
    "weight, plant, states",
    [(1 / s, G, 1), (1 / s**2, G, 2), (1 / s**2, G / s, 1), (1 / s, G / s, 0), (1 / s, COLUMN, 2),
     (s / (s**2 + 4), G, 2), (1 / (s**3 + s), G, 3), (1 / s, ct.c2d(COLUMN, 0.1), 2)],
)  # fmt: skip
def test_a_fixed_order_gets_just_the_modes_that_a_weight_needs(weight, plant, states):
    goal, dt = nc.Hinf("r", "e", weight=weight), plant.dt
    task = Task.of(single_loop(nc.FixedOrder(3), plant), None, goal, 1e-8, None)
    assert not task.infinite and task.template.blocks[0].A.fixed.all(1).sum() == states
    controller, one = task.setting.structure.example.first, np.eye(plant.noutputs)
    ours, weight = (
        task.views[0, 0].close(controller),
        ct.c2d(weight, dt, "tustin") if dt else weight,
    )
    theirs = ct.feedback(ct.ss([], [], [], one, dt), ct.ss(plant) * controller.to_control())
    np.testing.assert_allclose(
        ours.to_control()(POINTS), weight(POINTS) * theirs(POINTS), rtol=1e-7
    )


@pytest.mark.parametrize(
    "block, plant, goal, words",
    [
        (nc.Gain(), G, nc.Hinf("r", "e", weight=1 / s), "integral action"),
        (nc.Gain(), 1 / (s + 1e-7), nc.Hinf("r", "e", weight=1 / s), "integral action"),
        (nc.PID(), G, nc.Hinf("r", "e", weight=1 / s**2), "s = 0 and s = 0"),
        (nc.FixedOrder(1), COLUMN, nc.Hinf("r", "e", weight=1 / s), "enough states"),
        (nc.PID(), G, nc.Hinf("r", "y", weight=s**4), "improper"),
        (nc.PID(), 1 / (s + 1), nc.LoopShape("u", 1 / (s**2 + s)), "improper"),
    ],
)
def test_a_block_that_cannot_make_the_norm_finite_is_told_why(block, plant, goal, words):
    design = nc.tune(single_loop(block, plant), goals=goal)
    assert not design.success and "infinite for every" in design.message and words in design.message


def test_an_improper_weight_holds_the_feedthrough_of_the_last_block_that_can_do_without():
    loop = single_loop(nc.FixedOrder(1), G, u=(nc.FixedOrder(1), "v"), v=(pi(), "e"))
    task = Task.of(loop, None, nc.Hinf("r", "u", weight=s), 1e-8, None)
    assert not task.infinite and task.template.as_dict()["u"].D.fixed.all()


@pytest.mark.parametrize("weight, band", [(1 / s, (0.1, 10)), (s**2, (0, 5))])
def test_a_pole_outside_the_band_need_not_be_cancelled(weight, band):
    _, found = examined(single_loop(nc.Gain(1.0), G), nc.Hinf("r", "e", weight=weight, band=band))
    z = 1j * np.linspace(*band, 100_000)
    assert found.value == pytest.approx(abs(weight(z) / (1 + G(z))).max(), rel=1e-7)


def test_mixed_sensitivity_takes_them_too():
    w1, w3 = (s / 1.5 + 10) / s, (s**2 + s) / 1000
    plant = nc.mixed_sensitivity(G, w1, 1, w3)
    wanted = np.array([[(w1 * S)(POINTS)], [(K * S)(POINTS)], [(w3 * T)(POINTS)]])
    design = as_given(plant, nc.Hinf("r", ["z3", "z1"], weight=1 / (s + 1)), pi(0.5, 0.2))
    traced = jax.jit(lambda ki: plant.close(nc.StateSpace(0, 1, ki, 0.5)))(0.2)
    for loop in (plant.close(K), design.closed_loops[0], traced):
        assert np.linalg.eigvals(loop.A).real.max() < 0
        np.testing.assert_allclose(loop.to_control()(POINTS), wanted, rtol=1e-9)
    np.testing.assert_allclose(
        design.goals[0].system.to_control()(POINTS), wanted[[2, 0]] / (POINTS + 1)
    )
    assert np.linalg.eigvals(plant.close(0.5).A).real.max() == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="w3 is improper"):
        nc.mixed_sensitivity(G, w3=s**4)


def test_continuous_weights_on_a_sampled_plant():
    dt, w1 = 0.01, (s / 2 + 1) / s
    sampled, controller = ct.c2d(ct.ss(G), dt), ct.ss(1, dt, 0.2, 0.5, dt)
    w = np.array([0.1, 3, 100, 0.8 * np.pi / dt])
    z, loop = np.exp(1j * w * dt), nc.mixed_sensitivity(sampled, w1, w3=s).close(controller)
    first, second = loop.to_control()(z)[:, 0] * (1 + sampled(z) * controller(z))
    np.testing.assert_allclose(first, ct.c2d(w1, dt, "tustin")(z), rtol=1e-8)
    np.testing.assert_allclose(abs(second / (sampled(z) * controller(z))), w, rtol=0.03)


@pytest.mark.parametrize("target", [2, 2 / s, ct.ss(2 / s), 2 * (1 - s) / (s * (1 + s))])
def test_a_perfect_fit_to_the_target_is_one(target):
    _, found = examined(single_loop(pi(2.0, 2.0), 1 / (s + 1)), nc.LoopShape("u", target))
    assert found.value == pytest.approx(1, rel=1e-9)


def test_margins_at_several_signals_do_not_depend_on_their_units():
    def alpha(unit, at):
        plant = np.diag([1, 1 / unit]) * COLUMN * np.diag([1, unit])
        return (
            1
            / examined(single_loop(nc.PID(3.0, 9.0, 0.0), plant), nc.Margins(gain_db=1, at=at))[
                1
            ].value
        )

    z = 1j * np.geomspace(0.01, 1e3, 3000)
    M = np.linalg.inv(np.eye(2) + np.moveaxis(COLUMN(z) * (3 + 9 / z), 2, 0)) - np.eye(2) / 2
    best = min(
        np.linalg.norm(M * [[1, d], [1 / d, 1]], 2, axis=(1, 2)).max()
        for d in np.geomspace(0.3, 3, 100)
    )
    assert alpha(1, "u") == pytest.approx(1 / best, rel=1e-3)
    assert alpha(1e4, "u") == pytest.approx(alpha(1, "u"), rel=1e-5)
    assert alpha(1e4, "u[0]") == pytest.approx(1 / abs(M[:, 0, 0]).max(), rel=1e-5)


@pytest.mark.parametrize("opened, at", [("u[0]", "u[1]"), ("y[0]", "y[1]")])
def test_a_combination_of_integrators_that_an_opening_hides_does_not_count(opened, at):
    """Which one that is depends on the gains, so the slope has to follow it."""
    kp, ki = np.array([[1, 0.2], [0.3, 2]]), np.array([[1, -0.5], [0.7, 1.5]])
    task = Task.of(single_loop(nc.PID(), COLUMN), None, nc.Hinf(at, at, opened=opened), 1e-8, None)

    def theirs(t, z=0.3j):
        G, K = COLUMN(z), kp + (ki + t * np.eye(2)[::-1]) / z
        return 1 / (1 + (K @ G if at[0] == "u" else G @ K)[1, 1])

    def ours(t, z=0.3j):
        loop = task.views[0, 0].close(nc.PID(kp, ki + t * np.eye(2)[::-1], 0 * kp, 1.0)())
        A, B, C, D = (M.astype(complex) for M in (loop.A, loop.B, loop.C, loop.D))
        return (C @ jax.numpy.linalg.solve(z * np.eye(len(A)) - A, B) + D)[0, 0], loop.A

    (value, A), (slope, _) = jax.jit(lambda t: jax.jvp(ours, (t,), (1.0,)))(0.0)
    assert np.linalg.eigvals(A).real.max() < -0.1 and value == pytest.approx(theirs(0))
    assert slope == pytest.approx((theirs(1e-6) - theirs(-1e-6)) / 2e-6, rel=1e-6)


def test_an_unstable_mode_of_a_dense_part_counts_only_if_the_opened_goal_meets_it():
    Q = np.linalg.qr(random_system(0, 2, 1, 1).A)[0]
    plant = ct.ss(Q @ np.diag([1.0, -1.0]) @ Q.T, Q, Q.T, 0)
    design = as_given(single_loop(nc.Gain(3 * np.eye(2)), plant), nc.Hinf())
    assert_same_response(stable := design.transfer("u[1]", "y[1]", opened="u[0]"), 1 / (s + 4))
    assert np.linalg.eigvals(stable.A).real.max() < 0
    assert np.linalg.eigvals(design.transfer("u[0]", "y[0]", opened="u[0]").A).real.max() > 0.99
