"""Each atom against NumPy's value, the definition of a projection, and finite differences."""

import jax
import numpy as np
import pytest

from nsbundle._atoms.euclidean import MaximumOfNorms, Norm
from nsbundle._atoms.polyhedral import Interval, Maximum, SumOfLargest
from nsbundle._atoms.spectral import PositiveEigenvalues, SumOfEigenvalues, SumOfSingularValues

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
    "positive eigenvalues": (
        PositiveEigenvalues(),
        (2, 3, 3),
        lambda g: np.linalg.eigvalsh(g).clip(0).sum(),
    ),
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
