"""What several test files share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import nsbundle as nsb

AS_USUAL = {"xla_backend_optimization_level": 3}
"""XLA's own options, where conftest.py has chosen ones that compile faster."""
if jax.__version__.startswith("0.10."):
    AS_USUAL["xla_cpu_use_fusion_emitters"] = True


class Family:
    """Many functions of one signature as one, so that they share a compilation.

    `family(x, index, *args)` calls the member at `family.index(name)`. The choice seems to depend
    on x, which hides the members from the reader, unless they are `read`.
    """

    def __init__(self, **members):
        self.members = members

    def index(self, name):
        return np.int32(list(self.members).index(name))

    def __call__(self, x, index, *args):
        return self.read(x, index + jnp.any(x > jnp.inf).astype(jnp.int32), *args)

    def read(self, x, index, *args):
        return jax.lax.switch(index, list(self.members.values()), x, *args)


@jax.custom_jvp
def hidden_abs(x):
    """Its own rule leaves its kink to cutting planes."""
    return jnp.abs(x)


hidden_abs.defjvps(lambda change, _, x: jnp.where(x < 0, -change, change))


def slowly(*cases):
    """These cases of a parametrised test, left to `make test-slow`."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=pytest.mark.slow) for row in rows]


def status(solution):
    return nsb.Status(int(solution.status))


def cb2(x):
    """Charalambous and Bandler's minimax problem."""
    return jnp.max(
        jnp.array(
            [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])]
        )
    )


CB2_OPTIMUM = 1.9522245


def l1_fit(A, b):
    """The least sum of absolute residuals and its minimiser, by HiGHS on the dual."""
    result = linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1))
    return -result.fun, -result.eqlin.marginals


def minimax_fit(A, b):
    """The least largest residual and its minimiser, by HiGHS."""
    rows = np.c_[np.r_[A, -A], -np.ones(2 * len(b))]
    cost = np.r_[np.zeros(A.shape[1]), 1]
    result = linprog(cost, A_ub=rows, b_ub=np.r_[b, -b], bounds=(None, None))
    return result.fun, result.x[:-1]


COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: "backend_compile" in event and COMPILED.append(more.get("fun_name"))
)


@contextlib.contextmanager
def compiling(*names):
    COMPILED.clear()
    yield
    assert [f"jit({name})" for name in names] == COMPILED
