"""A reading that fails falls back on planes, and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from nsbundle._reading import reader
from nsbundle._reading.faults import ReaderFault, keeping_causes

X = jnp.zeros(3)


def with_a_reference(x):
    total = jax.new_ref(0.0)
    total[...] += abs(x).sum()
    return total[...] + abs(x[0])


@jax.custom_jvp
def forward_only(x):
    return jnp.sin(x)


forward_only.defjvps(lambda change, _, x: jnp.tanh(change))


@pytest.mark.parametrize(
    "fn, cause",
    [
        (with_a_reference, "reference"),
        (lambda x: abs(forward_only(x)).sum(), "derivative"),
        (lambda x: float(x[0]), "traced"),
    ],
)
def test_code_that_cannot_be_read_is_no_fault(fn, cause):
    with keeping_causes() as causes:
        assert reader.find_pieces(fn, X) is None
    assert len(causes) == 1 and cause in causes[0] and "fault" not in causes[0]


@pytest.fixture
def faulty(monkeypatch):
    def rule(graph, node):
        raise KeyError("a slip")

    monkeypatch.setattr(reader, "RULES", (rule,))


@pytest.mark.parametrize("read", [reader.find_pieces, reader.pieces_of_maxima])
def test_a_fault_fails_the_tests(faulty, read):
    with pytest.raises(ReaderFault, match="a slip"):
        read(lambda x: abs(x).max(), X)


def test_a_fault_is_reported_and_planes_take_over(faulty):
    with pytest.warns(ReaderFault):
        sol = nsb.minimize(lambda x: abs(x - 0.4321).sum(), np.zeros(3))
    assert sol.success and np.allclose(sol.x, 0.4321)
    assert "cutting planes alone" in str(sol) and "KeyError: 'a slip'" in str(sol)
