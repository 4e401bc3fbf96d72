"""Each atom against NumPy's value, the definition of a projection, and finite differences."""

import itertools

import jax
import numpy as np
import pytest

from nsbundle._atoms.euclidean import MaximumOfNorms, Norm
from nsbundle._atoms.nested import MaximumWithSum
from nsbundle._atoms.polyhedral import Interval, Maximum, SumOfLargest
from nsbundle._atoms.spectral import SumOfEigenvalues, SumOfSingularValues

TERMS = 7


def largest(values, count):
    return np.sort(np.ravel(values))[-count:].sum()


CASES = {  # The atom, the shape of one term, and its value.
    "abs": (Interval(-1), (), abs),
    "hinge": (Interval(0), (), lambda g: max(g, 0)),
    **{f"max of {k}": (Maximum(), (k,), np.max) for k in (2, 3, 9)},
    "largest": (SumOfLargest(3), (8,), lambda g: largest(g, 3)),
    "norm": (Norm(), (3,), np.linalg.norm),
    "norms": (MaximumOfNorms(), (4, 3), lambda g: max(a + np.linalg.norm(v) for a, *v in g)),
    **{
        f"{k} eigenvalues": (
            SumOfEigenvalues(k),
            (2, 3, 3),
            lambda g, k=k: largest(np.linalg.eigvalsh(g), k),
        )
        for k in (1, 2)
    },
    **{
        f"{k} singular values": (
            SumOfSingularValues(k),
            (5, 3),
            lambda g, k=k: largest(np.linalg.svdvals(g), k),
        )
        for k in (1, 2, 3)
    },
}


def draw(name, rng, size=1.0):
    block = size * rng.normal(size=(*CASES[name][1], TERMS))
    return block + block.swapaxes(1, 2) if "eigen" in name else block


def paired(a, b):
    return (np.asarray(a) * b).reshape(-1, TERMS).sum(axis=0)


@pytest.mark.parametrize("name", CASES)
def test_value_projection_and_derivative(name):
    atom, _, value = CASES[name]
    rng = np.random.default_rng(0)

    def values(block):
        return np.array([value(term) for term in np.moveaxis(np.asarray(block), -1, 0)])

    @jax.jit
    def everything(z, v):
        multipliers, face = atom.project(z)
        image, root = face.times(v, lambda d: d), face.times(v, jax.numpy.sqrt)
        return atom.value(z), atom.active(z), multipliers, image, root, face.diagonal

    for size in (0.03, 0.3, 1, 30):
        z, v = draw(name, rng, size), draw(name, rng)
        own, active, multipliers, image, root, diagonal = jax.device_get(everything(z, v))
        np.testing.assert_allclose(own, values(z), atol=1e-12)
        np.testing.assert_allclose(paired(active, z), values(z), atol=1e-9)
        # In the set, and the point of it that is farthest along z - μ.
        for other in (draw(name, rng) for _ in range(20)):
            assert np.all(paired(multipliers, other) <= values(other) + 1e-12)
        rest = z - multipliers
        np.testing.assert_allclose(paired(multipliers, rest), values(rest), atol=1e-11)
        ahead, behind = (everything(z + h * v, v)[2] for h in (1e-6, -1e-6))
        np.testing.assert_allclose(image, (ahead - behind) / 2e-6, atol=1e-6)
        np.testing.assert_allclose(paired(root, root), paired(image, v), atol=1e-12)
        assert np.all(paired(image, v) <= paired(diagonal * v, v) + 1e-12)


def test_maximum_with_a_sum():
    atom = MaximumWithSum(3, (Interval(-1), Norm()), ((4,), (2, 3)))
    rng, used = np.random.default_rng(0), set()

    def value(g):
        return max(
            *g[:3, 0],
            g[3, 0] + abs(g[4:8]).sum() + np.linalg.norm(g[8:].reshape(2, 3), axis=0).sum(),
        )

    @jax.jit
    def project(z, v):
        multipliers, face = atom.project(z)
        return multipliers, face.times(v, lambda d: d), atom.value(z)

    for size, offset in itertools.product((0.05, 0.5, 5), (-50, -2, 0, 50)):
        z, v = (
            size * rng.normal(size=(14, 1)) + offset * np.eye(14, 1, -3),
            rng.normal(size=(14, 1)),
        )
        multipliers, image, own = jax.device_get(project(z, v))
        used.add(np.sign(multipliers[3, 0] - 1e-9) + np.sign(multipliers[3, 0] - 1 + 1e-9))
        assert own == pytest.approx(value(z)) and np.sum(multipliers * v) <= value(v)
        assert np.sum(multipliers * (z - multipliers)) == pytest.approx(
            value(z - multipliers), abs=1e-10
        )
        difference = project(z + 1e-6 * v, v)[0] - project(z - 1e-6 * v, v)[0]
        np.testing.assert_allclose(image, difference / 2e-6, atol=1e-6)
    assert used == {-2, 0, 2}  # The sum has no share, a part, and all.
