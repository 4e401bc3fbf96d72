"""Gain schedules, on loops whose best gain at each point is known."""

import itertools

import numpy as np
import pytest

from nsbundle import control as nc

from ..helpers import as_given, pi, s, single_loop

EFFORT = nc.Hinf("r", "u")


def poles_at(wanted, block, points, degree=1):
    """Loops whose pole is at -k, and goals that are least where k is as `wanted`."""
    loops = [single_loop(nc.Scheduled(block, degree=degree, **p), 1 / s) for p in points]
    goals = [
        nc.Poles(min_decay=wanted(**p), max_frequency=wanted(**p), soft=True, plants=i)
        for i, p in enumerate(points)
    ]
    return nc.tune(loops, goals=goals, starts=2), loops, goals


def test_a_quadratic_is_found_and_holds_between_the_points():
    points = [{"v": v} for v in np.linspace(1, 5, 5)]
    design, loops, goals = poles_at(lambda v: 1 + (v - 2) ** 2, nc.Gain(), points, degree=2)
    block = design.controller["u"]
    assert design.gamma == pytest.approx(1, abs=1e-5) and type(block.at(v=2.5)) is nc.Gain
    assert pytest.approx(1.25, rel=1e-4) == block.at(v=2.5).K
    assert pytest.approx(17, rel=1e-4) == block.at(v=6, extrapolate=True).K
    with pytest.raises(ValueError, match="v = 6 is outside .* 1 to 5"):
        block.at(v=6)
    for i, point in enumerate(points):
        assert pytest.approx(block.at(**point).K) == design.transfer("e", "u", "e", plant=i).D
    assert nc.tune(loops, design.controller, goals, starts=1).gamma <= design.gamma + 1e-9
    between = single_loop(nc.Scheduled(nc.Gain(), degree=2, v=3.5), 1 / s)
    kept = as_given(between, EFFORT, design.controller)
    assert pytest.approx(block.at(v=3.5).K) == kept.system.D


@pytest.mark.slow
def test_a_plane_over_two_variables_within_bounds_at_every_point():
    points = [{"a": a, "b": b} for a, b in itertools.product((0.0, 1.0, 2.0), (10.0, 20.0))]
    block = poles_at(lambda a, b: 1 + a + b / 10, nc.Gain(), points)[0].controller["u"]
    assert pytest.approx(2.7, rel=1e-4) == block.at(a=0.5, b=12).K
    bounded = nc.Gain(nc.Parameter(lower=2.2, upper=4.5))
    design = poles_at(lambda a, b: 1 + a + b / 10, bounded, points)[0]
    gains = [design.transfer("e", "u", "e", plant=i).D.item() for i in range(6)]
    assert min(gains) >= 2.2 and max(gains) <= 4.5
    assert design.gamma == pytest.approx(5 / 4.5, rel=1e-4)


def test_fixed_entries_stay_and_the_controller_is_judged_at_every_point():
    loops = [single_loop(nc.Scheduled(pi(1, 2), v=v), 1 / (s + v)) for v in (1, 2, 3)]
    design = as_given(loops, [EFFORT, nc.StableController()])
    block = design.controller["u"].at(v=1.7)
    assert (block.kp, block.ki, len(block().A)) == pytest.approx((1, 2, 1))
    assert [row.plant for row in design.goals[3:]] == [0, 1, 2]


def loops(*blocks):
    return [single_loop(block, 1 / (s + 1)) for block in blocks]


def at(**point):
    return nc.Scheduled(nc.Gain(), **point)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.tune(loops(at(v=1), at(v=1)), goals=EFFORT), "'u'.*2 terms.*1 distinct"),
        (lambda: nc.tune(loops(at(v=1), at(w=2)), goals=EFFORT), r"'u'.*\['v'\].*\['w'\]"),
        (lambda: nc.tune(loops(at(v=1), at(v=2, degree=0)), goals=EFFORT), "'u'.*degree 0"),
        (lambda: nc.tune(loops(*(at(a=v, b=v) for v in (1, 2, 3))), goals=EFFORT), "cannot settle"),
        (lambda: nc.tune(loops(at(v=1), nc.Gain()), goals=EFFORT), "'u' is a Gain"),
        (lambda: at(), "design point"),
        (lambda: at(v=[1, 2]), "v must be one number"),
        (lambda: at(v=np.nan), "v has a NaN"),
        (lambda: at(v=1).at(v=1), "until it is tuned"),
        (lambda: nc.Scheduled(1 / s, v=1), "takes a block"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
