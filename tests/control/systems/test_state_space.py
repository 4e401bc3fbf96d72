import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from nsbundle import control as nc
from nsbundle.control._systems.conversion.libraries import as_state_space

A, B, C = [[0, 1], [-2, -3]], [[0], [1]], [[1, 0]]


def response(system, z):
    return system.C @ np.linalg.solve(z * np.eye(len(system.A)) - system.A, system.B) + system.D


def test_lists_integers_and_vectors_become_float_matrices():
    system = nc.StateSpace(A, [0, 1], [1, 0], 2)
    assert [M.shape for M in jax.tree.leaves(system)] == [(2, 2), (2, 1), (1, 2), (1, 1)]
    assert all(M.dtype == np.float64 for M in jax.tree.leaves(system))
    assert nc.StateSpace(-1, 1, 1).D == [[0]]
    assert nc.StateSpace([], [], [], [[1, 2]]).B.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2]]}, "A must be a square"),
        ({"A": [[1, 2], [3]]}, "A must be a matrix"),
        ({"B": [[1]]}, "B must have 2 rows"),
        ({"C": [[1, 2, 3]]}, "C must have 2 columns"),
        ({"D": [[1, 2]]}, r"D must have shape \(1, 1\)"),
        ({"B": [[np.nan], [1]]}, "B has a NaN"),
        ({"D": jnp.array([[np.inf]])}, "D has a NaN"),
        ({"C": [[1j, 0]]}, "C must be a dense matrix of real"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_mistakes_name_the_matrix(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nc.StateSpace(**{"A": A, "B": B, "C": C} | change)


def test_passes_through_transformations():
    def make(k):
        return nc.StateSpace([[0, 1], [-k, -3]], B, jnp.array([[1.0, 0.0]]), dt=0.1)

    batch = jax.jit(jax.vmap(make))(jnp.arange(3.0))
    assert batch.A.shape == (3, 2, 2) and batch.dt == 0.1
    assert jax.grad(lambda system: system.A.sum())(make(1.0)).A.sum() == 4
    with pytest.raises(ValueError, match="vmap"):
        nc.hinf_norm(batch)


@pytest.mark.parametrize(
    ("other", "dt"),
    [
        (control.ss(A, B, C, 0), 0),
        (control.ss(A, B, C, 0, None), 0),
        (control.tf([1], [1, 3, 2]), 0),
        (control.tf([1], [1, 3, 2], True), 1),
        (control.tf([1], [1, 3, 2], 0.1), 0.1),
        (signal.lti([1], [1, 3, 2]), 0),
        (signal.lti([], [-1, -2], 1), 0),
        (signal.dlti([1], [1, 3, 2]), 1),
        (signal.StateSpace(A, B, C, [[0]], dt=0.2), 0.2),
    ],
)
def test_conversion(other, dt):
    system = as_state_space(other)
    assert system.dt == dt
    assert response(system, 2.0).item() == pytest.approx(1 / 12)
    back = system.to_control()
    assert back.dt == dt and back(2.0) == pytest.approx(1 / 12)


@pytest.mark.parametrize("other", [control.tf(3, 1), signal.lti(3, 1), signal.lti([], [], 3)])
def test_a_constant_has_no_states(other):
    system = as_state_space(other)
    assert system.A.shape == (0, 0) and system.D == [[3]]


def test_other_types_are_refused():
    with pytest.raises(TypeError, match="tuple"):
        nc.hinf_norm((A, B, C))


def test_repr_shows_small_matrices_and_the_shapes_of_large_ones():
    assert "[-2., -3.]" in repr(nc.StateSpace(A, B, C))
    assert "A=float64[20, 20]" in repr(nc.StateSpace(np.eye(20), np.ones(20), np.ones(20)))
