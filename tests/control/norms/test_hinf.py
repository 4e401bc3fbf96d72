"""Each shape costs a compilation, so small cases are padded to a few shared ones."""

import csv
import json

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from benchmarks import reference
from nsbundle import control as nc

from ...helpers import slowly

SMALL, MEDIUM = (4, 2, 2), (12, 12, 12)  # states, outputs, inputs


def padded(shape, A, B, C, D=None, dt=0):
    s = nc.StateSpace(A, B, C, D, dt)
    return nc.StateSpace(*reference.padded(shape, s.A, s.B, s.C, s.D, dt), dt)


def resonance(damping):
    return padded(SMALL, [[0, 1], [-1, -2 * damping]], [0, 1], [1, 0])


def assert_matches_reference(result, matrices, dt=0, band=(0, np.inf)):
    result = jax.device_get(result)
    truth, frequency = reference.reference_peak(*matrices, dt, band)
    if not result.lower <= truth <= result.upper:
        truth = max(reference.exact_gain(*matrices, dt, w) for w in (frequency, result.frequency))
    assert result.success and result.stable
    assert result.lower <= truth <= result.upper
    assert result.value == pytest.approx(truth, rel=1e-6, abs=0)


@pytest.mark.parametrize("damping", [0.5, 1e-2, 1e-7])
def test_resonance(damping):
    result = jax.device_get(nc.peak_gain(resonance(damping)))
    peak = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert result.value == pytest.approx(peak, rel=1e-12)
    assert result.frequency == pytest.approx(np.sqrt(1 - 2 * damping**2), rel=1e-8)
    assert result.lower <= peak <= result.upper <= peak * (1 + 1e-7)


@pytest.mark.parametrize(
    ("system", "norm", "frequency"),
    [
        ((-2, 1, 1), 0.5, 0),
        ((-2, 1, -1, 1), 1, np.inf),
        ((-1, 1, -2, 1), 1, None),  # all-pass
        ((-1e-8, 1e100, 1e100), 1e208, 0),
        ((-1, 1e-100, 1e-100), 1e-200, 0),
        ((-1, 0, 1), 0, None),
        ((np.eye(4, k=1) - np.eye(4), [0, 0, 0, 1], [1, 0, 0, 0]), 1, 0),
        ((np.diag([-1e-8, -1e7]), [1e-8, 1e7], [1, 1]), 2, 0),
        ((-0.5, 1, 1, 0, 0.5), 2, 2 * np.pi),  # at Nyquist
        ((np.eye(4, k=1), [0, 0, 0, 1], [1, 0, -1, 0], 0, 0.5), 2, np.pi),  # z^-4 - z^-2
    ],
)
def test_closed_forms(system, norm, frequency):
    result = jax.device_get(nc.peak_gain(padded(SMALL, *system)))
    assert result.success and result.value == pytest.approx(norm, rel=1e-12, abs=0)
    assert frequency is None or result.frequency == pytest.approx(frequency, abs=1e-7)


def test_no_states():
    system = nc.StateSpace([], [], [], [[3, 4]])
    assert nc.hinf_norm(system) == pytest.approx(5)
    assert nc.spectral_abscissa(system) == -np.inf
    np.testing.assert_allclose(jax.grad(nc.hinf_norm)(system).D, [[0.6, 0.8]])


@pytest.mark.parametrize("gain", [0, 1e-200])
def test_a_static_gain_of_zero_or_nearly(gain):
    result = nc.peak_gain(nc.StateSpace([], [], [], [[3 * gain, 4 * gain]]))
    assert result.success and result.value == pytest.approx(5 * gain, rel=1e-14, abs=0)


def test_unstable_has_a_peak_gain_but_no_norm():
    system = padded(SMALL, 2, 1, 1)
    result = nc.peak_gain(system)
    assert nc.hinf_norm(system) == np.inf
    assert result.value == pytest.approx(0.5) and result.success and not result.stable
    assert "L-infinity" in repr(result)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_marginal_poles_are_recognised_despite_rounding(dt):
    for seed in range(50):
        T = np.random.default_rng(seed).standard_normal((4, 4))
        A = block_diag([[0.6 if dt else 0, 0.8], [-0.8, 0.6 if dt else 0]], -0.3, -0.5)
        Q = np.linalg.qr(T)[0]
        system = nc.StateSpace(Q @ A @ Q.T, T[:, :2], T[:2], dt=dt)
        assert nc.hinf_norm(system) == nc.peak_gain(system).value == np.inf


def test_a_hidden_pole_on_the_axis_is_not_certified():
    result = nc.peak_gain(padded(SMALL, np.diag([0, -1]), [0, 1], [1, 1]))
    assert not result.success and result.lower <= 1 <= result.upper


def test_a_value_lost_in_rounding_is_not_certified():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 2)))[0]
    system = padded(SMALL, Q @ np.diag([-1e-6, -1e6]) @ Q.T, [1, 1], [1, 1])
    result = nc.peak_gain(system)
    assert not result.success and result.upper == np.inf and "Not certified" in repr(result)
    with pytest.warns(RuntimeWarning, match="could not certify"):
        nc.hinf_norm(system)
    assert nc.peak_gain(system, rtol=1e-2).success


@pytest.mark.parametrize("kind", [*reference.KINDS[:2], *slowly(*reference.KINDS[2:])])
def test_random_systems(kind):
    for seed in range(200):
        shape = (6, 3, 4) if seed % 2 and kind != "discrete" else SMALL
        *matrices, dt = reference.random_system(kind, seed, *shape)
        assert_matches_reference(nc.peak_gain(nc.StateSpace(*matrices, dt)), matrices, dt)


@pytest.mark.parametrize("kind", ["plain", "lightly damped", "discrete"])
def test_bands(kind):
    for seed in range(30):
        *matrices, dt = reference.random_system(kind, seed, *SMALL)
        band = [(0, 0.3), (0.7, 2), (3, np.inf), (1, 1)][seed % 4]
        result = nc.peak_gain(nc.StateSpace(*matrices, dt), band=band)
        assert_matches_reference(result, matrices, dt, band)


def test_a_band_can_leave_out_an_integrator():
    result = nc.peak_gain(padded(SMALL, 0, 1, 1), band=(2, 10))
    assert result.success and result.value == pytest.approx(0.5) and result.frequency == 2


@pytest.mark.parametrize("rtol", [0.3, 1e-3, 1e-12])
def test_rtol_sets_the_gap(rtol):
    for seed in range(10):
        matrices = reference.random_system("plain", seed, 6, 3, 4)[:4]
        result = jax.device_get(nc.peak_gain(nc.StateSpace(*matrices), rtol=rtol))
        assert (
            result.success and result.lower <= reference.reference_norm(*matrices) <= result.upper
        )
        noise = result.value - result.lower
        assert result.upper - result.value <= max(rtol * result.value, 3 * noise)


@pytest.mark.parametrize("option", [{"rtol": -1}, {"band": (2, 1)}, {"band": 3}, {"band": (-1, 1)}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        nc.hinf_norm(resonance(0.1), **option)


def test_hard_systems(data):
    for case in json.loads((data / "hard_systems.json").read_text()):
        if case["kind"] != "norm":
            continue
        # The tests' one compiled sampling period is 0.5, which only rescales frequencies.
        system = nc.StateSpace(*(case[name] for name in "ABCD"), case["dt"] / 2)
        size = (len(system.A), *system.D.shape)
        shape = next((s for s in (SMALL, MEDIUM) if np.all(np.less_equal(size, s))), size)
        system = padded(shape, system.A, system.B, system.C, system.D, system.dt)
        result = nc.peak_gain(system)
        assert result.success, case["name"]
        assert nc.hinf_norm(system) == pytest.approx(float(case["hinf"]), rel=1e-7), case["name"]
        assert result.value == pytest.approx(float(case["linf"]), rel=1e-7), case["name"]
        if case["frequency"] is not None:
            frequency = float(case["frequency"]) * (2 if case["dt"] else 1)
            assert result.frequency == pytest.approx(frequency, rel=1e-3), case["name"]


@pytest.mark.slow
def test_tuned_loops(data):
    for _, matrices in reference.tuned_loops(data):
        if len(matrices[0]) <= MEDIUM[0]:
            assert_matches_reference(nc.peak_gain(padded(MEDIUM, *matrices)), matrices)


def test_smaller_slicot_systems(data):
    rows = csv.DictReader((data / "slicot_norms.csv").read_text().splitlines())
    for row in rows:
        if int(row["states"]) <= 120:
            stored = np.load(data / "slicot" / f"{row['system']}.npz")
            result = nc.peak_gain(padded((120, 2, 2), *(stored[name] for name in "ABCD")))
            assert result.success and result.value == pytest.approx(float(row["hinf"]), rel=1e-7)


def test_without_x64_concrete_input_keeps_its_digits():
    with jax.enable_x64(False):
        system = resonance(0.1)
        norm = nc.hinf_norm(system)
        assert norm.dtype == np.float64
        assert 2 * norm == pytest.approx(10 / np.sqrt(0.99), rel=1e-13)
        assert nc.peak_gain(system).frequency == pytest.approx(np.sqrt(0.98), rel=1e-9)
        assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize("fn", [nc.hinf_norm, nc.peak_gain, nc.h2_norm, nc.spectral_abscissa])
def test_tracing_in_float32_names_the_fix(fn):
    system = resonance(0.1)
    with jax.enable_x64(False):
        with pytest.raises(TypeError, match="jax_enable_x64"):
            jax.jit(fn)(system)
        with pytest.raises(TypeError, match="jax_enable_x64"):
            jax.jit(lambda: fn(system))()
    with pytest.raises(TypeError, match="astype"):
        jax.jit(fn)(jax.tree.map(np.float32, system))
