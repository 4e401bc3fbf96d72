"""Uncertain models, their mistakes, the scalings, and the search for worst cases."""

import control as ct
import jax.numpy as jnp
import numpy as np
import pytest
import slycot

from nsbundle import control as nc
from nsbundle.control._tuning.posing.family import Family
from nsbundle.control._tuning.posing.task import Task
from nsbundle.control._tuning.verifying.worst_case import Search

from ..helpers import as_given, assert_same_response, examined, pi, random_system, s, single_loop

G, K, DOUBT = 1 / (s + 1) ** 2, 1 + 0.8 / s, (s + 0.2) / (0.5 * s + 1)
TRACK = nc.Hinf("r", "e")


def doubted(block, plant, weight=DOUBT):
    entries = {"d": (nc.UncertainDynamics(weight), "u"), "v": "u + d", "y": (plant, "v")}
    return single_loop(block, plant, **entries)


def lag(k):
    return single_loop(nc.Gain(1.0), nc.StateSpace(-jnp.sqrt(k), 1.0, 1.0))


def tuned(build):
    return nc.tune(nc.Uncertain(build, k=(0, 2)), goals=TRACK)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.Uncertain(lag, k=(2, 1)), "k is reversed"),
        (lambda: nc.Uncertain(lag, k=(1, 1)), "k is empty"),
        (lambda: nc.Uncertain(lag, k=()), "empty"),
        (lambda: nc.Uncertain(lag, k=(0, np.inf)), "two finite numbers"),
        (lambda: nc.Uncertain(lag), "at least one"),
        (lambda: nc.Uncertain(G), "needs a range"),
        (lambda: tuned(lambda k: lag(1 / k)), "ZeroDivisionError at k = 0"),
        (lambda: tuned(lambda k: lag(k - 0.5)), "at k = 0: A has a NaN"),
        (lambda: tuned(lambda m: lag(m)), "TypeError at k = 1"),
        (lambda: tuned(lambda k: G), "build must return"),
        (
            lambda: tuned(lambda k: single_loop(nc.Gain(), G if k < 1.5 else G * G)),
            "sizes.* states",
        ),
        (lambda: tuned(lambda k: single_loop(nc.Gain(), np.eye(1 + (k > 1)))), "sizes.*k = 2"),
        (lambda: nc.UncertainDynamics(1 / (s - 1)), "must be stable"),
        (lambda: nc.UncertainDynamics(1 / s), "must be stable"),
        (lambda: nc.Uncertain(print, **{f"k{i}": (0, 1) for i in range(41)}), "at most 40"),
    ],
)
def test_mistakes_name_their_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_pole_may_cancel_at_special_values_and_any_values_can_be_looked_at():
    family = nc.Uncertain(lambda a: single_loop(nc.Gain(2.0), (s + a) * G), a=(0, 2))
    design = as_given(family, TRACK)
    assert_same_response(design.transfer("r", "y"), 2 / (s + 3))
    assert_same_response(
        design.transfer("r", "y", parameters={"a": 3}), ct.feedback(2 * (s + 3) * G)
    )


def test_the_search_finds_a_narrow_peak_inside_and_a_corner_of_ten_parameters():
    def worst(fn, count):
        ranges = {f"p{i}": (-1, 3) for i in range(count)}
        loop = single_loop(nc.Gain(), G)
        family = Family(nc.Uncertain(lambda **_: loop, **ranges), dt=0.0)
        search = Search(family, lambda model: fn(np.array(list(model.values.values()))))
        assert search.run(family.first)
        assert all(-1 <= v <= 3 for model in search.values for v in model.values.values())
        return np.array(list(search.worst[0].values.values()))

    def peaked(p):
        return 0.1 * p[0] + 1 / (1 + 30 * np.sum((p - [0.3, 2.2]) ** 2))

    np.testing.assert_allclose(worst(peaked, 2), [0.3017, 2.2], atol=1e-3)
    centre = 1 + 0.3 * np.cos(np.arange(10.0) ** 2)
    corner = worst(lambda p: np.sum((p - centre) ** 2), 10)
    np.testing.assert_allclose(corner, np.where(centre > 1, -1, 3))


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_bound_for_one_unknown_system_is_close_above_the_closed_form(dt):
    plant, weight = ct.c2d(G, dt) if dt else G, (s / 2 + 0.1) / s
    _, found = examined(doubted(pi(1.0, 0.8), plant), nc.Hinf("r", "e", weight=weight))
    w = np.geomspace(1e-4, 60, 20_000)
    z, v = (np.exp(1j * w * dt), 2j / dt * np.tan(w * dt / 2)) if dt else (1j * w, 1j * w)
    L = plant(z) * (1 + 0.8 * (dt / (z - 1) if dt else 1 / z))
    exact = (abs(weight(v)) / (abs(1 + L) - abs(DOUBT(v) * L))).max()
    assert exact * (1 - 1e-7) <= found.value <= exact * 1.001


def test_a_loop_that_some_dynamics_destabilise_has_no_bound():
    assert examined(doubted(pi(1.0, 0.8), G, 1.1), TRACK)[1].value == np.inf


def test_a_full_block_that_is_not_square_agrees_with_slicot():
    P = random_system(3, 3, 3, 2)
    P = 0.15 * ct.ss(P.A - 4 * np.eye(3), P.B, P.C, P.D)
    loop = nc.Loop(
        {
            ("a", "b", "z"): (P, ("d", "w")),
            "d": (nc.UncertainDynamics([[1.0]]), ("a", "b")),
            "x": (G, "d"),
        }
    )
    bound = examined(loop, nc.Hinf("w", "z"))[1].value

    def mu(level):
        # A column of zeros makes the block square.
        each = (
            np.insert(P(1j * w) / [[1], [1], [level]], 1, 0, 1)
            for w in [0, *np.geomspace(0.1, 1e4, 100)]
        )
        return max(slycot.ab13md(M, np.array([2, 1]), np.array([2, 2]))[0] for M in each)

    assert mu(bound) <= 1 < mu(0.995 * bound)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_scaled_system_has_the_gains_that_the_scalings_were_fitted_by(dt):
    task = Task.of(doubted(pi(1.0, 0.8), ct.c2d(G, dt) if dt else G), None, TRACK, 1e-8, None)
    scaling, w = task.scalings[0, 0], np.array([0.1, 1.0, 30.0])
    theta = np.random.default_rng(0).standard_normal(task.coordinates.n_scalings)
    system, z = (
        task.views[0, 0].close(task.setting.structure.example.first),
        np.exp(1j * w * dt) if dt else 1j * w,
    )
    left, right = scaling.log_gains(theta, w, dt)
    left[:, 1:] -= theta[scaling.level]
    wanted = abs(system.to_control()(z)) * np.exp(left.T[:, None] - right.T)
    np.testing.assert_allclose(
        abs(scaling.applied(system, theta).to_control()(z)), wanted, rtol=1e-8
    )


def test_robust_stability_is_a_goal_of_its_own_unless_another_implies_it():
    loop, step = doubted(pi(), G), nc.StepResponse("r", "y", overshoot=0.1)
    names = [goal.name for goal in as_given(loop, [step, nc.Hinf("r", "e", band=(0, 1))]).goals]
    assert names[0].endswith("(nominal)") and names[2:] == ["Robust stability"]
    assert len(as_given(loop, [step, TRACK]).goals) == 2
