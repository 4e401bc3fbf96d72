"""Small plants and comparisons that several test files share."""

import re
import types
from unittest import mock

import control as ct
import jax
import numpy as np

from nsbundle import control as nc
from nsbundle.control._tuning import rows
from nsbundle.control._tuning.criterion import Criterion
from nsbundle.control._tuning.posing.task import Task
from nsbundle.control._tuning.report import Candidate, design_of
from nsbundle.control._tuning.verifying.examiner import Examiner

s = ct.tf("s")
POINTS = np.array([0.3j, 0.5 + 2j, -0.4 + 0.1j])


def random_system(seed, n, p, m, dt=0):
    rng = np.random.default_rng(seed)
    return ct.ss(*(rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m))), dt)


def assert_same_response(ours, theirs):
    np.testing.assert_allclose(ours.to_control()(POINTS), theirs(POINTS), rtol=1e-9, atol=1e-11)


def rounded(tree, digits):
    return jax.tree.map(np.vectorize(lambda v: float(f"{v:.{digits - 1}e}"), otypes=[float]), tree)


def assert_stays_on_a_gpu(fn, *args):
    """Every custom call is cuSOLVER's or another that runs on the device.

    JAX asks the installed cuSOLVER whether it has `geev`, so this stands in for version 11.7.1.
    """
    versions = types.SimpleNamespace(cusolver_get_version=lambda: 11701)
    with mock.patch("jax._src.lax.linalg.cuda_versions", versions):
        text = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert "cusolver_geev_ffi" in targets
    assert all(name.startswith(("cusolver_", "cu_lu_", "mhlo.topk")) for name in targets), targets


def assert_rows_stay_on_a_gpu(task):
    """All programs of all rows, as one."""
    criterion, dt = Criterion.of(task), task.units.dt

    def read(asked):
        found = []
        for row in criterion.rows.values():
            closed = rows._closed(row.closing, asked)
            measured = rows._measured(row.measure, row.size.states, dt, *closed)
            found.append(rows._pulled_back(row.closing, asked, *measured))
        return found

    assert_stays_on_a_gpu(read, np.ones(len(task.coordinates.values) + 2))


def first_start(plant, block):
    task = Task.of(plant, block, None, 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    return task.coordinates.block(x), len(x)


def system_of(goal, plant, controller):
    """What a goal measures under this controller."""
    task = Task.of(plant, nc.FixedOrder(len(controller.A)), goal, 1e-8, None)
    return task.views[0, 0].close(controller)


def as_given(plant, goals, block=None):
    """A design with the block's own values, or random ones, which nothing is compiled for."""
    task = Task.of(plant, block, goals, 1e-8, None)
    return design_of(Candidate.untuned(task, np.random.default_rng(0)))


def examined(loop, goal):
    """A goal's closed loop, and its value by NumPy, for a loop without uncertain parameters."""
    task = Task.of(loop, None, goal, 1e-8, None)
    examiner = Examiner.of(task, task.start(np.random.default_rng(0), 1.0, as_given=True))
    for key in task.scalings:
        examiner.fit(key, task.scenarios[0])
    model = task.models[0]
    return examiner.loop((0, 0), model, True), examiner.estimate((0, 0), model, True)


def pi(kp=None, ki=None):
    return nc.PID(kp, ki, nc.Parameter(fixed=True))


def single_loop(block, G, **more):
    return nc.Loop({"e": "r - y", "u": (block, "e"), "y": (G, "u")} | more)


PLANT = nc.Plant(random_system(0, 3, 4, 5), 2, 3)
SISO = nc.mixed_sensitivity(1 / (s + 1), w1=1)
