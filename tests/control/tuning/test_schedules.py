"""Loops share their blocks' free parameters, and each keeps its own constants."""

import copy
import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import control as ct
import equinox as eqx
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle._runtime.cache import form_of
from nsbundle.control._tuning.buildable.digits import digits_needed
from nsbundle.control._tuning.buildable.notes import notes_on
from nsbundle.control._tuning.criterion import Criterion, assess
from nsbundle.control._tuning.posing.task import Task
from nsbundle.plot._curves import curves_of_row

from ..helpers import POINTS, as_given, assert_same_response, s, single_loop

pytestmark = pytest.mark.slow

G, TRACK = 1 / (s + 1), nc.Hinf("r", "y")


def fixed(value, mask=True):
    return nc.Parameter(value, fixed=mask)


def gain(value):
    return nc.StateSpace([], [], [], value)


class Scaled(eqx.Module):
    k: Any
    factor: Any

    def __call__(self):
        return gain(self.k * np.sum(self.factor))


class Static(eqx.Module):
    k: Any
    factor: float = eqx.field(static=True)

    def __call__(self):
        return gain(self.k * self.factor)


class Mapped(eqx.Module):
    k: Any
    fn: Callable

    def __call__(self):
        return gain(self.fn(self.k))


class Product(eqx.Module):
    k: Any

    def __call__(self):
        return gain(self.k[0] * self.k[1])


def k(value=2.0):
    return np.array(value)


# For a constant c: a block, and its response.
KINDS = {
    "float": (lambda c: Scaled(k(), float(c)), lambda c: 2 * c),
    "int": (lambda c: Scaled(k(), c), lambda c: 2 * c),
    "integer array": (lambda c: Scaled(k(), np.array(c)), lambda c: 2 * c),
    "fixed": (lambda c: Scaled(k(), fixed(c)), lambda c: 2 * c),
    "table of its own length": (lambda c: Scaled(k(), fixed(np.ones(c + 1))), lambda c: 2 * c + 2),
    "static": (lambda c: Static(k(), c), lambda c: 2 * c),
    "function": (lambda c: Mapped(k(), lambda k: k + c), lambda c: 2 + c),
    "partly fixed": (lambda c: Product(fixed([2, c], [False, True])), lambda c: 2 * c),
    "nested": (lambda c: nc.BlockDiagonal(Static(k(), c)), lambda c: 2 * c),
    "PID": (lambda c: nc.PID(2, 1, 1, fixed(c)), lambda c: 2 + 1 / s + s / (c * s + 1)),
    "PID of its own order": (
        lambda c: nc.PID(2, 1, fixed(c - 1), 0.5),
        lambda c: 2 + 1 / s + (c - 1) * s / (0.5 * s + 1),
    ),
    "FixedOrder": (
        lambda c: nc.FixedOrder(1, A=fixed(-c), B=1, C=1, D=2),
        lambda c: 2 + 1 / (s + c),
    ),
}


def loops(block, constants=(1, 3)):
    return [single_loop(block(c), G) for c in constants]


def assert_controllers(design, responses):
    for i, K in enumerate(responses):
        K = K * ct.tf(1, 1)
        assert_same_response(design.transfer("r", "y", plant=i), ct.feedback(G * K))
        assert_same_response(design.transfer("e", "u", opened="e", plant=i), K)


@pytest.mark.parametrize("kind", KINDS)
def test_each_loop_is_closed_and_drawn_with_its_own_constants(kind):
    block, response = KINDS[kind]
    design = as_given(loops(block, (1, 3, 1)), TRACK)
    assert_controllers(design, map(response, (1, 3, 1)))
    assert_same_response(design.controller["u"](), response(1) * ct.tf(1, 1))
    assert_same_response(curves_of_row(design, 1)[-1].system, ct.feedback(G * response(3)))
    assert_same_response(design.goals[1].system, ct.feedback(G * response(3)))
    assert "design.controller are for loop 0" in design.message


@pytest.mark.parametrize("constants", [(1, 3), (3, 1), (3,), (4, 4)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_design_hands_on_its_free_parameters_alone(kind, constants):
    block, response = KINDS[kind]
    tuned = copy.deepcopy(as_given(loops(block), TRACK).controller)
    again = as_given(loops(block, constants), TRACK, tuned)
    assert_controllers(again, map(response, constants))


def test_a_block_that_is_given_replaces_all_but_the_constants_that_differ():
    def pid(c):
        return nc.PID(2, fixed(1), 1, fixed(c))

    design = as_given(loops(pid), TRACK, {"u": nc.PID(5, fixed(4), 3, fixed(9))})
    assert_controllers(design, [5 + 4 / s + 3 * s / (c * s + 1) for c in (1, 3)])
    assert_controllers(as_given(loops(pid), TRACK, {"u": nc.Gain(7)}), [7, 7])
    design = as_given(loops(KINDS["float"][0], [3]), TRACK, {"u": Scaled(k(4.0), 5.0)})
    assert_controllers(design, [20])


def test_a_scheduled_design_can_be_pickled():
    block, response = KINDS["static"]
    design = pickle.loads(pickle.dumps(as_given(loops(block), TRACK)))
    assert_controllers(design, [2, 6])
    assert_controllers(as_given(loops(block, [4]), TRACK, design.controller), [response(4)])


def test_constants_may_depend_on_uncertain_parameters():
    family = nc.Uncertain(lambda c: single_loop(Static(k(), c), G), c=(1, 3))
    design = as_given(family, TRACK)
    assert design.controller["u"].factor == 2 and "loop at c = 2" in design.message
    for each in (design, as_given(family, TRACK, design.controller)):
        closed = each.transfer("r", "y", parameters={"c": 2.7})
        np.testing.assert_allclose(closed.to_control()(POINTS), 5.4 / (POINTS + 6.4))


def test_the_bounds_of_all_loops_hold_and_the_first_start_that_is_given_counts():
    blocks = [nc.Gain(nc.Parameter(lower=1)), nc.Gain(9), nc.Gain(nc.Parameter(2, upper=4))]
    design = as_given([single_loop(block, G) for block in blocks], TRACK)
    assert design.controller["u"].K == 4 and "different values for K of 'u'" in design.message
    again = Task.of(single_loop(nc.Gain(), G), design.controller, TRACK, 1e-8, None).coordinates
    assert (again.lower, again.upper) == (1, 4)


def test_loops_that_differ_in_fixed_entries_share_their_code():
    task = Task.of(loops(KINDS["PID"][0], (1, 2, 3)), None, TRACK, 1e-8, None)
    assert task.differ
    assert len({form_of(row.closing) for row in Criterion.of(task).rows.values()}) == 1


@pytest.mark.parametrize(
    "first, second, words",
    [
        (nc.PID(), nc.PID(kd=fixed(0)), "kd is no free parameter in loop 1"),
        (Scaled(k(), 1.0), Scaled(k(), k()), r"factor is free with shape \(\) in loop 1"),
        (Product(np.ones(2)), Product(np.ones(3)), r"k is free with shape \(3,\)"),
        (Product(fixed([1, 1], [1, 0])), Product(fixed([1, 1], [0, 1])), r"mask \[False, True\]"),
        (nc.FixedOrder(1), nc.FixedOrder(2), r"A is free with shape \(2, 2\)"),
        (nc.Gain(nc.Parameter(upper=1)), nc.Gain(nc.Parameter(lower=2)), "K, but no value"),
        (nc.PID(), nc.PID(tf=0), "in loop 1: tf"),
    ],
)
def test_free_parameters_that_do_not_match_are_refused(first, second, words):
    with pytest.raises(ValueError, match=f"The block of 'u'.*{words}"):
        nc.tune([single_loop(first, G), single_loop(second, G)], goals=TRACK)


def test_a_gain_that_is_very_high_in_a_later_loop_is_noted():
    task = Task.of(loops(KINDS["float"][0], (1, 1e7)), None, TRACK, 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    assert "very high, up to 2e+07" in " ".join(notes_on(task, x, -1.0, 3))


def test_the_digits_suit_the_fixed_entries_of_a_later_loop():
    """The second loop's pole is at 1.2344 - c, so it is unstable with c rounded to 1.234."""
    both = [
        single_loop(nc.PID(fixed(c), fixed(0), fixed(0)), 1 / (s - a))
        for c, a in ((2, 1), (1.2345 - 4e-5, 1.2344))
    ]
    task = Task.of(both, None, nc.Poles(min_decay=1e-5), 1e-8, None)
    found = assess(task, x := np.zeros(1))
    assert found.abscissa == pytest.approx(-6e-5) and digits_needed(task, x, found) == 5


@pytest.mark.slow
def test_a_loop_that_its_own_constant_makes_unstable_is_no_success():
    both = [single_loop(Static(fixed(2.0), c), 1 / (s - 1)) for c in (1.0, 0.25)]
    design = nc.tune(both, goals=TRACK)
    assert not design.success and "Loop 1 is unstable" in design.message


@pytest.mark.slow
def test_controllers_of_different_orders_are_judged_with_true_delays_and_openings():
    blocks = [nc.PID(fixed(1), fixed(ki), fixed(0)) for ki in (0, 0.8)]
    goals = [nc.Hinf("r", "e"), nc.Hinf("e", "y", opened="e", weight=s / (s + 1), plants=0)]
    design = nc.tune([single_loop(block, nc.Delay(0.5, G)) for block in blocks], goals=goals)
    z = 1j * np.linspace(1e-3, 30, 300_000)
    norms = [np.abs(1 / (1 + (1 + ki / z) * np.exp(-z / 2) / (z + 1))).max() for ki in (0, 0.8)]
    np.testing.assert_allclose([row.value for row in design.goals], [*norms, 0.5], rtol=1e-6)


class Branching(eqx.Module):
    k: Any
    pole: float

    def __call__(self):
        return gain(self.k[0] if self.pole < 2 else self.k[1])


# For 1 / (s - a) under a gain K, the norm from r to u is K max(1, a / (K - a)). That is least at
# K = 2a, where it is 2a.
EFFORT = nc.Hinf("r", "u")


@pytest.mark.slow
def test_a_schedule_reaches_the_optimum_of_each_loop_and_goes_on_from_it():
    both = [single_loop(Branching(np.ones(2), a), 1 / (s - a)) for a in (1.0, 4.0)]
    goals = [nc.Hinf("r", "u", weight=4, plants=0), nc.Hinf("r", "u", plants=1)]
    design = nc.tune(both, goals=goals, starts=3)
    for each in (design, nc.tune(both, design.controller, goals, starts=1)):
        assert each.success and each.gamma == pytest.approx(8, rel=1e-3)
        np.testing.assert_allclose(each.controller["u"].k, [2, 8], rtol=1e-3)
    second = dataclasses.replace(design.controller["u"], pole=4.0)()
    np.testing.assert_allclose(design.closed_loops[1].A, 4 - second.D)


@pytest.mark.slow
@pytest.mark.parametrize("constant", [fixed, float])
def test_a_schedule_over_a_range(constant):
    def build(a):
        return single_loop(Scaled(k(5.0), constant(a)), 1 / (s - a))

    design = nc.tune(nc.Uncertain(build, a=(1, 4)), goals=EFFORT, starts=1)
    assert design.success and design.gamma == pytest.approx(8, rel=1e-3)
    assert design.controller["u"].k == pytest.approx(2, rel=1e-3)
    assert design.goals[0].worst_case == {"a": 4}
