"""What the optimiser relies on: early exits, secondary peaks and cutting planes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from benchmarks import reference
from nsbundle import control as nc
from nsbundle.control._norms.enclosure import Enclosure
from nsbundle.control._norms.hamiltonian import crossings
from nsbundle.control._norms.peak_bounds import bound_peak
from nsbundle.control._norms.response import minorants
from nsbundle.control._norms.sweep import ModalForm
from nsbundle.control._systems.modes import diagonalise

# Three decoupled resonances w² h / (s² + 0.2 w s + w²), with peaks in closed form.
SPEEDS, HEIGHTS = np.array([1.0, 10.0, 100.0]), np.array([0.8, 1.0, 0.5])
PEAKS, FREQUENCIES = HEIGHTS / (0.2 * np.sqrt(0.99)), SPEEDS * np.sqrt(0.98)
SYSTEM = nc.StateSpace(
    block_diag(*(w * np.array([[0, 1], [-1, -0.2]]) for w in SPEEDS)),
    np.kron(np.diag(SPEEDS), [[0], [1]]),
    np.kron(np.diag(HEIGHTS), [[1, 0]]),
)


@jax.jit
def _bound_peak(system, options):
    return bound_peak(system, peaks=5, **options)


def run(system, reject_above=np.inf, skip_unstable=False, certify=True):
    options = dict(reject_above=float(reject_above), skip_unstable=skip_unstable, certify=certify)
    return jax.device_get(_bound_peak(system, options))


def test_distinct_peaks_come_highest_first():
    found = run(SYSTEM)
    assert found.certified and found.eigensolves == 1
    assert found.valid.tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(found.gains[:3], PEAKS[[1, 0, 2]], rtol=1e-10)
    np.testing.assert_allclose(found.frequencies, FREQUENCIES[[1, 0, 2, 1, 1]], rtol=1e-8)


def test_rejection_needs_no_eigensolve():
    found = run(SYSTEM, reject_above=0.99 * PEAKS.max())
    assert found.eigensolves == 0 and not found.certified and found.upper == np.inf
    assert 0.99 * PEAKS.max() < found.lower <= PEAKS.max()
    assert run(SYSTEM, reject_above=1.0001 * PEAKS.max()).certified


def test_screening_finds_the_peaks_but_certifies_nothing():
    found = run(SYSTEM, certify=False)
    assert found.eigensolves == 0 and not found.certified and found.upper == np.inf
    np.testing.assert_allclose(found.frequencies[:3], FREQUENCIES[[1, 0, 2]], rtol=1e-5)


def test_an_unstable_system_stops_at_its_modes():
    A = -SYSTEM.A * np.logspace(0, 3, 6)[None] / np.logspace(0, 3, 6)[:, None]
    found = run(nc.StateSpace(A, SYSTEM.B, SYSTEM.C), skip_unstable=True)
    assert found.lower == np.inf and found.eigensolves == 0
    assert not found.stable and not found.valid.any()
    modes = found.modes
    np.testing.assert_allclose(modes.left @ A @ modes.right, np.diag(modes.poles), atol=1e-10)


def test_the_level_test_finds_what_the_sweep_misses():
    missed = 0
    for seed in (190, 957, 2117, 2514, 2984, 3273):  # Those of the first 5,000 on which it misses.
        matrices = reference.random_system("feedthrough", seed, 6, 3, 3)[:4]
        found = run(nc.StateSpace(*matrices))
        if found.eigensolves > 1:
            missed += 1
            assert found.value == pytest.approx(reference.reference_norm(*matrices), rel=1e-8)
    assert missed


@jax.jit
def certificates(system, level, shift):
    modal, band = ModalForm(system, diagonalise(system.A, 0)), jnp.array([0, np.inf])
    proven = Enclosure.of(system, modal, band).stays_below(level, band)
    return proven, crossings(system, level, shift)


@pytest.mark.parametrize("kind", ["plain", "lightly damped", "defective", "feedthrough"])
@pytest.mark.parametrize("inputs", [2, 3])
def test_neither_certificate_passes_a_level_just_below_the_norm(kind, inputs):
    for seed in range(40):
        matrices = reference.random_system(kind, seed, 6, inputs, inputs)[:4]
        level = reference.reference_norm(*matrices) * (1 - 1e-7)
        proven, (w, sound) = jax.device_get(certificates(nc.StateSpace(*matrices), level, 0.77))
        tried = np.concatenate([[0, np.inf], w, (w[1:] + w[:-1]) / 2])
        assert not proven
        assert not sound or reference.gains(*matrices, 0, tried).max() > level


@pytest.mark.parametrize("inputs", [2, 3])
def test_the_modal_bound_mostly_proves_a_level_just_above_the_norm(inputs):
    proofs = 0
    for seed in range(40):
        matrices = reference.random_system("plain", seed, 6, inputs, inputs)[:4]
        level = reference.reference_norm(*matrices) * (1 + 1e-8)
        proofs += bool(certificates(nc.StateSpace(*matrices), level, 0.77)[0])
    assert proofs >= 36


@pytest.mark.parametrize("speed", [1e110, 1e160])
def test_the_modal_bound_proves_nothing_where_it_would_underflow(speed):
    A, B, C, D = SYSTEM.A * speed, SYSTEM.B * speed**0.5, SYSTEM.C * speed**0.5, SYSTEM.D
    assert not certificates(nc.StateSpace(A, B, C, D), 0.9 * PEAKS.max(), 0.77)[0]


def test_minorants_touch_the_singular_values_and_give_their_slopes():
    A, B, C, D, _ = reference.random_system("plain", 0, 5, 2, 3)
    frequencies = np.array([0, 0.7, np.inf])
    D = D + np.eye(2, 3) * [1, 2, 3]

    def system(t):
        return nc.StateSpace(A + t * A.T, B + t, C * (1 + t), D - t)

    def singular_values(t):
        s = system(t)
        G = [s.C @ np.linalg.solve(1j * w * np.eye(5) - s.A, s.B) + s.D for w in frequencies[:2]]
        return np.linalg.svd([*G, s.D], compute_uv=False)

    def planes(t):
        return (minorants(system(t), frequencies, 2),) * 2

    slopes, values = jax.jit(jax.jacrev(planes, has_aux=True))(0.0)
    np.testing.assert_allclose(values, singular_values(0), rtol=1e-10)
    expected = (singular_values(1e-7) - singular_values(-1e-7)) / 2e-7
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)
