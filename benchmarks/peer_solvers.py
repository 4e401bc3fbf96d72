"""One solver on the ten Haarala problems, in a process of its own; `peers.py` runs it.

    python -m benchmarks.peer_solvers SOLVER

It prints one line of JSON. Each peer gets tight tolerances and ample steps, and its own word is
taken for whether it succeeded.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import nsbundle as nsb

from .common import peak_megabytes, timed

jax.config.update("jax_enable_x64", True)
STEPS = 5000


def ours(fn, under_jit=False, **options):
    solver = nsb.ProximityControl(**options)

    def solve(x0):
        solution = nsb.minimize(fn, x0, solver=solver)
        return solution.value, solution.success, solution.stats.evaluations

    return jax.jit(solve) if under_jit else solve


def scipy_method(fn, method, **options):
    from scipy.optimize import minimize

    both, options = jax.jit(jax.value_and_grad(fn)), options | {"maxiter": STEPS, "gtol": 1e-10}

    def solve(x0):
        result = minimize(
            lambda x: jax.device_get(both(x)), x0, jac=True, method=method, options=options
        )
        return result.fun, result.success, result.nfev

    return solve


def optimistix_bfgs(fn):
    import optimistix as optx

    def objective(x, _):
        return fn(x)

    solver, value = optx.BFGS(rtol=1e-10, atol=1e-10), jax.jit(fn)

    def solve(x0):
        solution = optx.minimise(objective, solver, jnp.asarray(x0), max_steps=STEPS, throw=False)
        return (
            value(solution.value),
            solution.result == optx.RESULTS.successful,
            solution.stats["num_steps"],
        )

    return solve


def optax_lbfgs(fn):
    """optax has no stopping test, so it claims success only at a gradient below 1e-8."""
    import optax

    optimiser, both = optax.lbfgs(), optax.value_and_grad_from_state(fn)

    def step(carry):
        x, state, calls, _ = carry
        value, grad = both(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fn)
        calls += optax.tree.get(state, "info").num_linesearch_steps
        return x + updates, state, calls, jnp.linalg.norm(grad)

    @jax.jit
    def solve(x0):
        first = (x0, optimiser.init(x0), jnp.array(1), jnp.array(jnp.inf))
        x, _, calls, size = jax.lax.while_loop(
            lambda c: (c[2] < STEPS) & (c[3] > 1e-8), step, first
        )
        return fn(x), size <= 1e-8, calls

    return solve


SOLVERS = {
    "nsbundle": ours,
    # As an oracle of values and subgradients, which is all that the peers are given.
    "nsbundle, planes": lambda fn: ours(fn, find_pieces=False),
    "nsbundle, planes, `jit`": lambda fn: ours(fn, under_jit=True, find_pieces=False),
    "SciPy BFGS": lambda fn: scipy_method(fn, "BFGS"),
    "SciPy L-BFGS-B": lambda fn: scipy_method(fn, "L-BFGS-B", ftol=1e-15, maxfun=10 * STEPS),
    "optimistix BFGS": optimistix_bfgs,
    "optax L-BFGS": optax_lbfgs,
}


def main(name):
    runs = {}
    for key, problem in nsb.problems.haarala(50).items():
        solve = SOLVERS[name](problem.fn)
        (value, success, calls), compiling, warm = timed(lambda s=solve, p=problem: s(p.x0))
        runs[key] = {
            "value": float(value),
            "success": bool(success),
            "evaluations": int(calls),
            "warm": warm,
            "compiling": compiling,
        }
    print(json.dumps({"runs": runs, "megabytes": peak_megabytes()}))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main(sys.argv[1])
