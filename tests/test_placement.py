"""XLA's options and the check of memory follow the device that runs a solve."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from nsbundle._runtime import compile as programs

CPU = jax.local_devices(backend="cpu")[0]
DATA = np.array([1.0, 2, 9])


@pytest.fixture(autouse=True)
def beside_a_small_gpu(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [CPU if backend else gpu])


def median(x, y):
    return jnp.abs(x - y).sum()


PLACED = {
    "default device": (lambda: jax.default_device(CPU), DATA),
    "default platform": (lambda: jax.default_device("cpu"), DATA),
    "committed data": (contextlib.nullcontext, jax.device_put(DATA, CPU)),
}


@pytest.fixture
def options(monkeypatch):
    """Whether each program that is made gets options for XLA, by its name."""
    seen, jit = {}, jax.jit

    def spy(fn, **settings):
        seen[fn.__name__] = "compiler_options" in settings
        return jit(fn, **settings)

    monkeypatch.setattr(programs, "_PROGRAMS", programs.Recent(9))
    monkeypatch.setattr(jax, "jit", spy)
    return seen


@pytest.mark.parametrize("context, data", PLACED.values(), ids=PLACED)
@pytest.mark.slow
def test_a_solve_on_the_cpu_has_its_options_and_its_memory(context, data, options):
    solver = nsb.ProximityControl(find_pieces=False)
    with context():
        solver.step(median, solver.init(median, 0.0, (data,)), (data,))
    assert options["_sample"] and options["_start"]


def test_a_program_on_the_gpu_has_none_of_the_cpus_options(options):
    programs.program(median, (DATA, jnp.asarray(DATA)))
    assert options == {"median": False}
    programs.program(median, (DATA, (CPU,)))  # As `multistart` names its devices.
    assert options == {"median": True}


def test_a_solve_on_the_gpu_has_only_its_memory():
    with pytest.raises(ValueError, match="memory"):
        nsb.minimize(median, 0.0, (DATA,), solver=nsb.ProximityControl(find_pieces=False))
