import json
import math
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsbundle.problems import haarala, luksan_vlcek

N = 7
HAARALA = haarala(N)
LUKSAN_VLCEK = luksan_vlcek()
ALL = [pytest.param(p, id=f"haarala-{name}") for name, p in HAARALA.items()] + [
    pytest.param(p, id=f"luksan_vlcek-{name}") for name, p in LUKSAN_VLCEK.items()
]

# By name: the value at the start, and the number in every coordinate of a minimiser.
CLOSED_FORMS = {
    "MAXQ": (N**2, 0.0),
    "MXHILB": (sum(1 / j for j in range(1, N + 1)), 0.0),
    "ChainedLQ": (N - 1, math.sqrt(0.5)),
    "ChainedCB3_I": (20 * (N - 1), 1.0),
    "ChainedCB3_II": (20 * (N - 1), 1.0),
    "ActiveFaces": (math.log(N + 1), 0.0),
    "Brown2": (2 * (N - 1), 0.0),
    "ChainedMifflin2": (4.75 * (N - 1), None),
    "CrescentI": (6 * (N - 1), 0.0),
    "CrescentII": (6 * (N - 1), 0.0),
}


def values(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.fn))(np.array(points)))


@pytest.fixture(scope="module")
def reference(data):
    return {entry["name"]: entry for entry in json.loads((data / "luksan_vlcek.json").read_text())}


def test_luksan_vlcek_order(reference):
    assert list(LUKSAN_VLCEK) == list(reference)


@pytest.mark.parametrize("name", LUKSAN_VLCEK)
def test_luksan_vlcek_matches_the_authors_routines(name, reference):
    problem, entry = LUKSAN_VLCEK[name], reference[name]
    assert problem.optimum == entry["optimum"]
    np.testing.assert_allclose(problem.x0, entry["x0"], rtol=1e-14)
    points = [problem.x0] + [probe["x"] for probe in entry["probes"]]
    expected = [entry["f_x0"]] + [probe["f"] for probe in entry["probes"]]
    np.testing.assert_allclose(values(problem, points), expected, rtol=1e-12)


def test_haarala_order():
    assert list(HAARALA) == list(CLOSED_FORMS)


@pytest.mark.parametrize("name", HAARALA)
def test_haarala_matches_closed_forms(name):
    problem = HAARALA[name]
    at_start, coordinate = CLOSED_FORMS[name]
    start, least = values(problem, [problem.x0, np.full(N, coordinate or 0.0)])
    assert start == pytest.approx(at_start, rel=1e-13)
    if coordinate is not None:
        assert least == pytest.approx(problem.optimum, abs=1e-13)


@pytest.mark.parametrize(
    "name, x, expected",
    [
        ("ChainedCB3_I", [2, 0, 0], 16 + 8),
        ("ChainedCB3_II", [2, 0, 0], 16),
        ("CrescentI", [0, 1, 3], 7),
        ("CrescentII", [0, 1, 3], 2 + 7),
        ("ActiveFaces", [3, -2, 0], math.log(4)),
        ("Brown2", [2, -1, 0], 4 + 1 + 1),
    ],
)
def test_haarala_where_terms_differ(name, x, expected):
    assert values(haarala(3)[name], [x])[0] == pytest.approx(expected)


def test_chained_mifflin2_optimum_depends_on_the_dimension():
    optima = [haarala(n)["ChainedMifflin2"].optimum for n in (50, 51, 1000)]
    assert optima == [pytest.approx(-34.795181), None, pytest.approx(-706.546009)]


def test_haarala_is_cheap_to_build():
    n = 100_000
    tracemalloc.start()
    try:
        haarala(n)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 30 * 8 * n


def test_haarala_needs_two_variables():
    with pytest.raises(ValueError, match="at least 2"):
        haarala(1)


@pytest.mark.parametrize("problem", ALL)
def test_single_precision_pieces_and_convexity(problem):
    assert problem.x0.dtype == np.float64
    noise = np.random.default_rng(0).normal(size=(2, 16, problem.x0.size))
    a, b = problem.x0 + noise / 2
    points = np.concatenate([a, b, (a + b) / 2]).astype(np.float32)
    pieces = problem.pieces or (lambda x: problem.fn(x)[None, None])
    f, blocks = jax.device_get(jax.jit(jax.vmap(lambda x: (problem.fn(x), pieces(x))))(points))
    blocks = jax.tree.leaves(blocks)
    assert f.dtype == np.float32
    assert all(block.dtype == np.float32 and block.ndim == 3 for block in blocks)
    slack = 1e-5 * np.abs(f).max()
    np.testing.assert_allclose(f, sum(t.max(axis=2).sum(axis=1) for t in blocks), atol=slack)
    if problem.convex:
        at_a, at_b, midway = f.reshape(3, -1)
        assert np.all(midway <= (at_a + at_b) / 2 + slack)


@pytest.mark.parametrize(
    "problem",
    [HAARALA["Brown2"], LUKSAN_VLCEK["Wolfe"], LUKSAN_VLCEK["Steiner2"]],
    ids=lambda problem: problem.name,
)
def test_gradients_are_finite_at_zeros(problem):
    n = problem.x0.size
    points = np.stack([np.zeros(n), np.arange(n) % 2 / 2])
    assert jnp.isfinite(jax.jit(jax.vmap(jax.grad(problem.fn)))(points)).all()


def test_importing_and_building_leave_jax_alone():
    script = (
        "import jax, nsbundle\n"
        "before = dict(jax.config.values), len(jax.live_arrays())\n"
        "from nsbundle import problems\n"
        "kept = problems.haarala(), problems.luksan_vlcek()\n"
        "assert before == (dict(jax.config.values), len(jax.live_arrays()))\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
