import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from benchmarks import reference
from nsbundle import control as nc

from ..helpers import assert_stays_on_a_gpu

SHAPE = (4, 2, 2)


def direction(system, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda M: rng.standard_normal(M.shape), system)


def moved(system, change, t):
    return [M + t * dM for M, dM in zip(*map(jax.tree.leaves, (system, change)), strict=True)]


def inner(a, b):
    return sum(np.vdot(x, y) for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True))


def difference(fn, system, change, h=1e-7):
    f = {k: fn(*moved(system, change, k * h), system.dt) for k in (-2, -1, 1, 2)}
    return (8 * (f[1] - f[-1]) - (f[2] - f[-2])) / (12 * h)


def stack(systems):
    return jax.tree.map(lambda *M: np.stack(M), *systems)


@jax.jit
def values_and_gradients(batch):
    return jax.vmap(jax.value_and_grad(nc.hinf_norm))(batch)


def member(batch, i):
    return jax.tree.map(lambda M: np.asarray(M)[i], batch)


@pytest.mark.slow
def test_hinf_gradients_under_vmap():
    systems = [nc.StateSpace(*reference.random_system("plain", s, *SHAPE)) for s in range(7)]
    systems.append(nc.StateSpace(-np.eye(4), np.eye(4, 2), -np.eye(2, 4), np.diag([2, 1])))
    _, gradients = values_and_gradients(stack(systems))
    for i, system in enumerate(systems):
        change = direction(system, i)
        expected = difference(reference.reference_norm, system, change)
        assert inner(member(gradients, i), change) == pytest.approx(expected, rel=1e-5)


def test_subgradients_at_ties_and_bad_members_of_a_batch():
    mode = np.array([[-0.1, 1], [-1, -0.1]])
    B, C = block_diag([[0], [1]], [[0], [1]]), block_diag([1, 0], [1, 0])
    tied_values = nc.StateSpace(block_diag(mode, mode), B, C)
    tied_peaks = nc.StateSpace(block_diag(mode, 3 * mode), B * [[1, 3]], C)
    zero = nc.StateSpace(-np.eye(4), 0 * B, C)
    unstable, marginal = nc.StateSpace(np.eye(4), B, C), nc.StateSpace(np.zeros((4, 4)), B, C)
    broken = jax.tree.map(lambda M: M * np.nan, zero)
    systems = [tied_values, tied_peaks, zero, unstable, marginal, broken, zero, zero]
    values, gradients = values_and_gradients(stack(systems))
    for i in range(3):
        for seed in range(10):
            change, h = direction(systems[i], seed), 1e-7
            rise = reference.reference_norm(*moved(systems[i], change, h)) - float(values[i])
            assert rise / h >= inner(member(gradients, i), change) - 1e-3
    for i in (3, 4):
        assert values[i] == np.inf and inner(member(gradients, i), member(gradients, i)) == 0
    assert np.isnan(values[5]) and np.isnan(gradients.A[5]).all()


@pytest.mark.slow
def test_hinf_jvp_in_discrete_time():
    jvp = jax.jit(lambda system, change: jax.jvp(nc.hinf_norm, (system,), (change,))[1])
    for seed in range(5):
        A, B, C, D, dt = reference.random_system("discrete", seed, 3, 1, 1)
        system = nc.StateSpace(0.9 * A, B, C, D, dt)
        change = direction(system, seed)
        expected = difference(reference.reference_norm, system, change)
        assert jvp(system, change) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("fn", [nc.hinf_norm, nc.spectral_abscissa])
def test_second_derivatives_raise_instead_of_misleading(fn):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda a: fn(nc.StateSpace(a, 1, 1))), -1.0)


def abscissa(A, B, C, D, dt):
    poles = np.linalg.eigvals(A)
    return np.log(np.abs(poles).max()) / dt if dt else poles.real.max()


def h2(A, B, C, D, dt):
    P = solve_discrete_lyapunov(A, B @ B.T) if dt else solve_continuous_lyapunov(A, -B @ B.T)
    return np.sqrt(np.trace(C @ P @ C.T) + (np.sum(D**2) if dt else 0))


abscissa_and_gradient = jax.jit(jax.value_and_grad(nc.spectral_abscissa))
h2_and_gradient = jax.jit(jax.value_and_grad(nc.h2_norm))


@pytest.mark.parametrize("dt", [0, 0.5])
def test_abscissa(dt):
    for seed in range(5):
        A, B, C, D, _ = reference.random_system("plain", seed, *SHAPE)
        system = nc.StateSpace(expm(A * dt) if dt else A, B, C, D, dt)
        value, gradient = abscissa_and_gradient(system)
        change = direction(system, seed)
        assert value == pytest.approx(np.linalg.eigvals(A).real.max(), rel=1e-10)
        assert inner(gradient, change) == pytest.approx(
            difference(abscissa, system, change), rel=1e-5
        )


def test_abscissa_at_repeated_poles():
    def at(A, dt=0):
        value, gradient = abscissa_and_gradient(nc.StateSpace(A, np.eye(4, 2), np.eye(2, 4), dt=dt))
        return value, np.asarray(gradient.A)

    # Shifting A by t I shifts every pole by t, so each valid gradient has trace 1.
    T = np.random.default_rng(0).standard_normal((4, 4))
    assert np.trace(at(T @ np.diag([1, 1, 1, 0]) @ np.linalg.inv(T))[1]) == pytest.approx(1)
    # A simple pole beside a defective one: left vector (1, 1/2, 1/4, 1/8), right vector e1.
    value, gradient = at(np.eye(4, k=1) + np.diag([1, -1, -1, -1]))
    assert value == 1
    np.testing.assert_allclose(gradient, np.outer(0.5 ** np.arange(4), [1, 0, 0, 0]), atol=1e-12)
    for dt, expected in ((0, 0), (0.5, -np.inf)):
        value, gradient = at(np.eye(4, k=1), dt)
        assert value == expected and np.isfinite(gradient).all()


@pytest.mark.parametrize("kind", ["plain", "defective", "lightly damped", "discrete"])
def test_h2(kind):
    for seed in range(20):
        A, B, C, D, dt = reference.random_system(kind, seed, *SHAPE)
        system = nc.StateSpace(A, B, C, D if dt else None, dt)
        value, gradient = h2_and_gradient(system)
        assert value == pytest.approx(h2(A, B, C, D, dt), rel=1e-8)
        change = direction(system, seed)
        h = 1e-3 * -abscissa(A, B, C, D, dt)
        expected = difference(h2, system, change, h)
        assert inner(gradient, change) == pytest.approx(expected, rel=1e-4)


def test_h2_of_a_narrow_digital_filter():
    # A Gramian loses most of its digits on this companion matrix.
    b, a = signal.cheby1(4, 1, 0.01)
    impulse = signal.lfilter(b, a, np.arange(20_000) == 0)
    A, B, C, D = signal.tf2ss(b, a)
    system = nc.StateSpace(A, B * [[1, 0]], C * [[1], [0]], D * np.diag([1, 0]), 0.5)
    assert h2_and_gradient(system)[0] == pytest.approx(np.linalg.norm(impulse), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dt"), [("plain", 0), ("discrete", 0.5)])
def test_h2_of_a_large_system(kind, dt):
    A, B, C, D, _ = reference.random_system(kind, 1, 70, 2, 1)
    system = nc.StateSpace(A, B, C, dt=dt)
    value, gradient = h2_and_gradient(system)
    change = direction(system, 0)
    assert value == pytest.approx(h2(A, B, C, 0, dt), rel=1e-8)
    expected = difference(h2, system, change, 1e-5 * -abscissa(A, B, C, D, dt))
    assert inner(gradient, change) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_h2_of_a_large_system_with_a_companion_block(dt):
    """A Gramian loses these. The other states are idle, so the filter alone gives the norm."""
    if dt:
        b, a = signal.cheby1(4, 1, 0.01)
        expected = np.linalg.norm(signal.lfilter(b, a, np.arange(20_000) == 0))
    else:
        b, a = signal.butter(40, 1, analog=True)
        expected = (80 * np.sin(np.pi / 80)) ** -0.5
    A, B, C, D = signal.tf2ss(b, a)
    system = nc.StateSpace(*reference.padded((70, 2, 1), A, B, C, D, dt), dt)
    value, gradient = h2_and_gradient(system)
    assert value == pytest.approx(expected, rel=1e-7)
    # The energy is quadratic in C and D together.
    assert np.vdot(gradient.C, system.C) + np.vdot(gradient.D, system.D) == pytest.approx(value)


def test_h2_of_a_stiff_system():
    poles = np.array([1e-8, 1e-3, 10, 1e7])
    B = np.outer(np.sqrt(poles), [1, 0])
    energy = np.sum(np.outer(B[:, 0], B[:, 0]) / np.add.outer(poles, poles))
    value, _ = h2_and_gradient(nc.StateSpace(-np.diag(poles), B, np.outer([1, 0], np.ones(4))))
    assert value == pytest.approx(np.sqrt(energy), rel=1e-12)


@pytest.mark.parametrize(("pole", "dt"), [(1, 0), (0, 0), (-1, 0.5), (2, 0.5)])
def test_h2_is_infinite_unless_stable(pole, dt):
    system = nc.StateSpace(pole * np.eye(4), np.eye(4, 2), np.eye(2, 4), dt=dt)
    value, gradient = h2_and_gradient(system)
    assert value == np.inf and inner(gradient, gradient) == 0


def test_h2_names_the_feedthrough():
    with pytest.warns(RuntimeWarning, match="feedthrough D"):
        assert nc.h2_norm(nc.StateSpace(-1, 1, 1, 1)) == np.inf
    with jax.enable_x64(False):
        assert nc.h2_norm(nc.StateSpace(-1, 1, 1)) == pytest.approx(0.5**0.5, rel=1e-14)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_everything_lowers_for_cuda_and_stays_on_the_device(dt):
    def total(system):
        return nc.hinf_norm(system) + nc.h2_norm(system) + nc.spectral_abscissa(system)

    system = nc.StateSpace(jnp.zeros((6, 6)), jnp.ones((6, 4)), jnp.ones((3, 6)), dt=dt)
    assert_stays_on_a_gpu(jax.grad(total), system)
