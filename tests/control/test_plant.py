"""Plants, blocks and goals: all that happens before anything is compiled."""

import re

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import signal

from nsbundle import control as nc
from nsbundle.control._task import Task

s = ct.tf("s")
POINTS = np.array([0.3j, 0.5 + 2j, -0.4 + 0.1j])


def random_system(seed, n, p, m, dt=0):
    rng = np.random.default_rng(seed)
    return ct.ss(*(rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m))), dt)


def assert_same_response(ours, theirs):
    np.testing.assert_allclose(ours.to_control()(POINTS), theirs(POINTS), rtol=1e-9, atol=1e-11)


def first_start(plant, block):
    task = Task.of(plant, block, None, 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    return task.coordinates.block(x), len(x)


PLANT = nc.Plant(random_system(0, 3, 4, 5), 2, 3)
SISO = nc.mixed_sensitivity(1 / (s + 1), w1=1)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("order", [0, 2])
def test_closing_the_loop_with_d22(dt, order):
    P, K = random_system(1, 3, 4, 5, dt), random_system(2, order, 3, 2, dt)
    assert_same_response(nc.Plant(P, 2, 3).close(K if order else K.D), P.lft(K, 3, 2))


def test_an_ill_posed_loop_raises_or_is_nan():
    plant = nc.Plant(nc.StateSpace(-1, [1, 1], [1, 1], [[0, 1], [1, 0.1]]), 1, 1)
    with pytest.raises(ValueError, match="ill-posed"):
        plant.close(10.0)
    close = jax.jit(lambda k: plant.close(k).A)
    assert np.isnan(close(10.0)) and np.isnan(close(10.0 + 1e-13))
    np.testing.assert_allclose(close(5.0), -1 + 5 / (1 - 0.5))


@pytest.mark.filterwarnings("ignore:connect")
@pytest.mark.parametrize("used", ["123", "1", "2", "13", "23"])
def test_mixed_sensitivity_is_augw(used):
    G = random_system(3, 3, 2, 2)
    weights = {f"w{k}": random_system(int(k), 1, 2, 2) for k in used}
    plant = nc.mixed_sensitivity(G, **weights)
    assert len(plant.system.A) == 3 + len(used)
    assert_same_response(plant.system, ct.augw(G, **weights))


def test_mixed_sensitivity_repeats_scalar_weights_and_takes_scipy_systems():
    G, K = random_system(4, 2, 2, 1), random_system(5, 1, 1, 2)
    loop = nc.mixed_sensitivity(G, signal.lti([1], [1, 2]), 3.0).close(K).to_control()
    for z in POINTS:
        S = np.linalg.inv(np.eye(2) + G(z) @ K(z))
        np.testing.assert_allclose(loop(z), np.vstack([S / (z + 2), 3 * K(z) @ S]))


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


@pytest.mark.parametrize(
    "A, B, C, dt, words",
    [
        (np.diag([2, -1]), [0, 1], [1, 1], 0, "not stabilisable.* s = 2\\."),
        (np.diag([2, -1]), [1, 1], [0, 1], 0, "not detectable.* s = 2\\."),
        ([[0, 3, 0], [-3, 0, 0], [0, 0, 1]], [0, 0, 1], [1, 0, 1], 0, "reach.* 0 ± 3j\\."),
        (np.diag([-1.5, 0.5]), [0, 1], [1, 1], 0.1, "not stabilisable.* z = -1.5\\."),
        ([[1, 1], [0, 1]], [1, 0], [1, 0], 0, "not stabilisable.* s = 1\\."),
    ],
)
def test_hidden_unstable_modes_are_named(A, B, C, dt, words):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((len(B), len(B))))[0]
    B, C = np.column_stack([np.ones(len(B)), B]), np.vstack([np.ones(len(B)), C])
    design = nc.tune(nc.Plant(nc.StateSpace(Q @ A @ Q.T, Q @ B, C @ Q.T, dt=dt), 1, 1), nc.Gain())
    assert not design.success and design.gamma == np.inf and not design.runs
    assert re.search(words, design.message), design.message


class NoSystem(eqx.Module):
    k: np.ndarray

    def __call__(self):
        return self.k


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.Plant(PLANT.system, 5, 1), "n_meas is 5"),
        (lambda: nc.Plant(PLANT.system, 1, 0), "n_ctrl must be at least 1"),
        (lambda: PLANT.close(np.ones((2, 3))), r"shape \(3, 2\)"),
        (lambda: SISO.close(ct.tf(1, [1, 0], 0.1)), "dt=0.1"),
        (lambda: nc.mixed_sensitivity(1 / (s + 1), w2=np.ones((2, 2))), "w2 must be scalar"),
        (lambda: nc.tune(PLANT.system, nc.Gain()), "Expected Plant"),
        (lambda: nc.tune([PLANT, SISO], nc.Gain()), "for plant 1"),
        (lambda: nc.tune(nc.Plant(1 / (s + 1), 1, 1), nc.Gain()), "mixed_sensitivity"),
        (lambda: nc.tune(PLANT, nc.Gain), "The block must be"),
        (lambda: nc.tune(PLANT, NoSystem(np.ones(1))), "must give a StateSpace"),
        (lambda: nc.tune(PLANT, nc.Gain(np.ones((2, 3)))), r"K must have shape \(3, 2\)"),
        (lambda: nc.tune(PLANT, nc.FixedOrder(1, A=np.nan)), "A has a NaN"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(fixed=True))), "nothing to tune"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(2, upper=1))), "K is outside its bounds"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(lower=2, upper=1))), "admit no value"),
        (lambda: nc.tune(PLANT, nc.PID()), "BlockDiagonal"),
        (lambda: nc.tune(SISO, nc.PID(tf=0)), "tf.* must be positive"),
        (lambda: nc.tune(PLANT, nc.BlockDiagonal(nc.Gain(), nc.Gain())), "sizes="),
        (lambda: nc.tune(PLANT, nc.Gain(), []), "goals is empty"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf]), "Expected a goal"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf(outputs=2)]), "more outputs"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf(plants=1)]), "numbered 0 to 0"),
        (lambda: nc.tune(SISO, nc.Gain(), [nc.H2()]), "feedthrough"),
        (lambda: nc.tune(SISO, nc.FixedOrder(1), [nc.H2()]), "H2 is infinite.*feedthrough"),
        (lambda: nc.tune(SISO, nc.Gain(), [nc.Hinf(bound=1)], target=1), "soft goals"),
        (lambda: nc.tune(SISO, nc.Gain(), starts=0), "starts must be at least 1"),
        (lambda: nc.tune(SISO, nc.Gain(), min_decay=-1), "min_decay"),
        (lambda: jax.jit(lambda k: nc.tune(SISO, nc.Gain(k)))(1.0), "HinfObjective"),
        (lambda: nc.Hinf(weight=1 / s), "weight must be stable"),
        (lambda: nc.Hinf(bound=0), "bound must lie above 0"),
        (lambda: nc.Hinf(band=(2, 1)), "band"),
        (lambda: nc.Poles(), "Poles needs"),
        (lambda: nc.Poles(min_damping=2), "min_damping"),
        (lambda: nc.Margins(gain_db=6, at="u"), "at must be"),
        (lambda: nc.Gain()(), "no value for K"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
