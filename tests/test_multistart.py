"""Several starts, several devices, several processes, and lowering for a GPU."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import nsbundle as nsb
from nsbundle import control as nc

from .helpers import cb2

pytestmark = pytest.mark.slow

STARTS = np.array([[2.0, 2], [-2, 1], [np.nan, 0], [0.9, -3], [-1.5, -1.5]])
VALUES = [0.3, 0.1, np.nan, -0.1, -0.3]
DATA = np.random.default_rng(0).normal(size=(8000, 5)), np.random.default_rng(1).normal(size=8000)


def wells(x, tilt=0.1):
    """A local minimum at each of (±1, ±1)."""
    return jnp.sum(jnp.abs(x**2 - 1)) + tilt * (x[0] + 2 * x[1])


def misfit(x, A, b):
    residuals = A @ x - b
    return jnp.sum(jnp.maximum(0.3 * residuals, -0.7 * residuals))


def test_multistart_returns_the_best_and_all_runs():
    for starts in (STARTS, STARTS.tolist()):
        result = nsb.multistart(wells, starts)
        np.testing.assert_allclose(result.runs.value, VALUES, atol=1e-8)
        np.testing.assert_allclose(result.best.x, -1, atol=1e-8)
        assert result.index == 4 and result.best.success and not result.interrupted


def test_callback_stops_a_run_and_an_interrupt_keeps_the_best():
    def callback(index, state):
        if index == 3:
            raise KeyboardInterrupt
        return index == 0

    result = nsb.multistart(wells, STARTS, callback=callback, every=3)
    names = [nsb.Status(int(status)).name for status in result.runs.status]
    assert result.interrupted and names == ["stopped", "converged", "nonfinite_start", "stopped"]
    assert result.runs.stats.evaluations[0] == 3 and result.best.value == np.nanmin(
        result.runs.value
    )


def test_multistart_is_differentiable_in_what_it_closes_over():
    slope = jax.grad(
        lambda tilt: nsb.multistart(lambda x: wells(x, tilt), STARTS[[0, 4]]).best.value
    )
    assert slope(0.1) == pytest.approx(-3, abs=1e-5)


@pytest.mark.parametrize(
    "starts", [[], 1.0, [[1, 2], [1, 2, 3]], {"a": np.ones(2), "b": np.ones(3)}]
)
def test_bad_starts_are_named(starts):
    with pytest.raises(ValueError, match="starts"):
        nsb.multistart(wells, starts)


@pytest.mark.parametrize("processes", [1, 2])
def test_several_devices_give_the_answers_of_one(processes):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    arguments = [["4"]] if processes == 1 else [["2", port, "0"], ["2", port, "1"]]
    command, root = [sys.executable, "-m", "tests.on_devices"], Path(__file__).parents[1]
    children = [
        subprocess.Popen(command + a, cwd=root, stdout=subprocess.PIPE, text=True)
        for a in arguments
    ]
    try:
        outputs = [child.communicate(timeout=240)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    optimum = -linprog(DATA[1], A_eq=DATA[0].T, b_eq=np.zeros(5), bounds=(-0.7, 0.3)).fun
    for output in outputs:
        answers = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert answers["devices"] == 4 and answers["index"] == 4 and answers["success"]
        np.testing.assert_allclose(
            answers["runs"], nsb.multistart(wells, STARTS).runs.value, atol=1e-12
        )
        assert answers["fit"] == pytest.approx(optimum, rel=1e-10)
        assert processes == 1 or answers["most_sent"] < len(DATA[1]) / 8


def constrained(t):
    return nsb.minimize(
        lambda x: cb2(x - t), jnp.ones(2), bounds=(0, 2), constraints=lambda x: x[0] - t
    ).x[0]


def with_pieces(t):
    return nsb.minimize(nsb.l1_norm(lambda x: x**3 + x - t), jnp.ones(1000)).x[0]


def norm(t):
    return nc.hinf_norm(nc.StateSpace(-t * jnp.eye(2), jnp.ones((2, 1)), jnp.ones((1, 2))))


@pytest.mark.parametrize("fn", [constrained, with_pieces, norm])
def test_lowers_for_cuda_with_no_callback(fn):
    text = jax.jit(jax.value_and_grad(fn)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text or "cu_" in text
    assert "callback" not in text and "lapack" not in text


def test_importing_changes_no_setting():
    code = "import jax; a = dict(jax.config.values); import nsbundle.control\n"
    code += "assert a.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
