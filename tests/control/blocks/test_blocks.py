"""Blocks, their fixed entries and their starts."""

import copy
import pickle

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._blocks.tuned import remembering_limits
from nsbundle.control._tuning.posing.task import Task

from ..helpers import PLANT, SISO, assert_same_response, first_start, random_system, s


def test_pid_is_its_formula():
    assert_same_response(nc.PID(2, 3, 4, 0.5)(), 2 + 3 / s + 4 * s / (0.5 * s + 1))
    z = ct.tf([1, 0], [1], 0.1)
    rate = (z - 1) / (0.1 * z)
    expected = 2 + 3 * 0.1 / (z - 1) + 4 * rate / (0.5 * rate + 1)
    assert_same_response(nc.PID(2, 3, 4, 0.5, dt=0.1)(), expected)


def test_a_gain_fixed_at_zero_takes_its_state_away():
    zero = nc.Parameter(fixed=True)
    pd, free = first_start(SISO, nc.PID(2, zero, 4, 0.5))
    assert free == 3 and len(pd().A) == 1
    assert_same_response(pd(), 2 + 4 * s / (0.5 * s + 1))
    pi, free = first_start(SISO, nc.PID(2, 3, zero))
    assert free == 2 and len(pi().A) == 1
    assert_same_response(pi(), 2 + 3 / s)


def test_block_diagonal_with_sizes_values_and_fixed_entries():
    gain = nc.Gain(nc.Parameter([7, 8], fixed=[True, False]))
    block = nc.BlockDiagonal(gain, nc.FixedOrder(2, D=5), sizes=[(2, 1), (1, 1)])
    start, free = first_start(PLANT, block)
    assert free == 1 + 9
    np.testing.assert_allclose(start().D, [[7, 0], [8, 0], [0, 5]])
    assert not start().B[:, 0].any() and not start().C[:2].any()


def test_a_block_inside_a_module_of_the_user_is_tuned():
    class Wrapper(eqx.Module):
        inner: nc.PID

        def __call__(self):
            return self.inner()

    start, free = first_start(SISO, Wrapper(nc.PID(2, 3, 4, nc.Parameter(0.5, fixed=True))))
    assert free == 3
    assert_same_response(start(), 2 + 3 / s + 4 * s / (0.5 * s + 1))
    # An integrator that no output sees would leave every closed loop with a pole at 0.
    start, free = first_start(SISO, Wrapper(nc.PID(2, nc.Parameter(0, fixed=True), 4, 0.5)))
    assert free == 3 and nc.spectral_abscissa(SISO.close(start())) < -0.1


class Scaled(eqx.Module):
    gain: np.ndarray

    def __call__(self):
        return nc.StateSpace([], [], [], self.gain)


def as_tuned(plant, block):
    task = Task.of(plant, block, None, 1e-8, None)
    return remembering_limits(task.template, first_start(plant, block)[0])


@pytest.mark.parametrize(
    "kept", [lambda b: b, copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b))]
)
@pytest.mark.parametrize(
    "plant, block",
    [
        (SISO, nc.PID(nc.Parameter(1.0, lower=0, upper=5), kd=nc.Parameter(fixed=True))),
        (PLANT, nc.FixedOrder(1, A=nc.Parameter(upper=-1), D=nc.Parameter(fixed=np.eye(3, 2)))),
        (SISO, nc.BlockDiagonal(Scaled(nc.Parameter(2.0, lower=1)))),
    ],
)
def test_a_tuned_block_keeps_its_fixed_entries_and_bounds(plant, block, kept):
    tuned = as_tuned(plant, block)
    before, after = (Task.of(plant, b, None, 1e-8, None).coordinates for b in (block, kept(tuned)))
    for name in ("free", "lower", "upper"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))
    np.testing.assert_array_equal(
        after.values, np.concatenate([*map(np.ravel, jax.tree.leaves(tuned))])
    )


def test_tuned_values_behave_as_plain_ones():
    pid = as_tuned(SISO, nc.PID(nc.Parameter(2.0, upper=5), 1.0, 1.0, 0.5))
    gain = as_tuned(SISO, nc.Gain(nc.Parameter(2.0, upper=5)))
    assert isinstance(pid.kp, float) and f"{pid.kp:.1f}" == "2.0"
    assert repr(gain.K) == "array([[2.]])" and type(3 * gain.K) is np.ndarray
    assert jax.jit(lambda pid, gain: pid().D + gain().D)(pid, gain) == 6
    # As a starting value for a new block, it brings no bounds along.
    assert Task.of(SISO, nc.Gain(gain.K), None, 1e-8, None).coordinates.bounds() is None


def test_order_zero_is_a_gain():
    start, free = first_start(PLANT, nc.FixedOrder(0, D=np.ones((3, 2))))
    assert free == 6 and start().A.size == 0
    np.testing.assert_allclose(start().D, 1)


def test_starts_follow_the_units_of_the_plant():
    P = random_system(6, 3, 2, 2)
    rescaled = ct.ss(P.A, P.B * [1, 1e-6], P.C * [[1], [1e2]], P.D * [[1, 1e-6], [1e2, 1e-4]])
    first, second = (first_start(nc.Plant(p, 1, 1), nc.Gain())[0].K for p in (P, rescaled))
    np.testing.assert_allclose(second, 1e4 * first)


def test_a_start_for_heat_in_a_rod_has_a_moderate_loop_gain():
    n = 100
    A, ends = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n), np.eye(n)[[0, -1]]
    K = first_start(nc.Plant(nc.StateSpace(A, ends.T, ends[::-1]), 1, 1), nc.Gain())[0].K
    C, B = ends[0], ends[1]
    assert abs(K.item() * C @ np.linalg.solve(A, B)) < 1e4


@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (1, 3)])
def test_a_pid_with_matrix_gains_has_no_spare_states(shape):
    kp, ki, kd = np.random.default_rng(0).standard_normal((3, *shape))
    system = nc.PID(kp, ki, kd, 0.5)()
    assert len(system.A) == 2 * min(shape)
    assert system.to_control()(2j, squeeze=False) == pytest.approx(
        kp + ki / 2j + kd * 2j / (1j + 1)
    )


def test_a_pid_takes_its_size_from_the_plant_and_drops_integrators_that_are_fixed_at_zero():
    ki = nc.Parameter(fixed=[[False, False], [True, True], [True, True]])
    start, free = first_start(PLANT, nc.PID(2.0, ki, nc.Parameter(fixed=True)))
    assert free == 6 + 2 and len(start().A) == 1
    np.testing.assert_allclose(start.kp, 2 * np.eye(3, 2))


class Times(eqx.Module):
    inner: eqx.Module
    factor: np.ndarray

    def __call__(self):
        k = self.inner()
        return nc.StateSpace(k.A, k.B, self.factor * k.C, self.factor * k.D, k.dt)


@pytest.mark.parametrize("plant", [SISO, PLANT, nc.Plant(random_system(0, 2, 2, 2, 0.1), 1, 1)])
@pytest.mark.parametrize(
    "block", [nc.PID(kd=nc.Parameter(fixed=True)), nc.PID(1.0, 0.1), nc.FixedOrder(2), nc.Gain()]
)
def test_a_block_has_the_same_defaults_inside_a_module_as_outside(plant, block):
    (inside, more), (outside, free) = (
        first_start(plant, b) for b in (Times(block, np.ones(())), block)
    )
    assert more == free + 1 and eqx.tree_equal(inside.inner, outside)
