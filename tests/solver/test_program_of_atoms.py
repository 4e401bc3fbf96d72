"""Both solvers of the tangent program over atoms, against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsbundle._atoms.euclidean import Norm
from nsbundle._atoms.polyhedral import Interval, Maximum, SumOfLargest
from nsbundle._solver.tangent.program import Program, Quadratic
from nsbundle._solver.tangent.proximal import take_implicit_steps
from nsbundle._solver.tangent.solve import solve
from nsbundle._solver.tangent.terms import Group, Terms

N = 5
ATOMS = {  # The atom, the shape of its block, and its sum in CVXPY.
    "abs": (Interval(-1), (12,), lambda g: cp.sum(cp.abs(g))),
    "maximum": (Maximum(), (6, 3), lambda g: cp.sum(cp.max(g, axis=0))),
    "norm": (Norm(), (3, 4), lambda g: cp.sum(cp.norm(g, axis=0))),
    "largest": (SumOfLargest(3), (12, 1), lambda g: cp.sum_largest(g, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", [solve, take_implicit_steps])
@pytest.mark.parametrize("name", ATOMS)
def test_the_gain_is_the_optimum_and_the_error_covers_the_rest(name, method):
    atom, shape, total = ATOMS[name]

    @jax.jit
    def solved(g, jacobian, slope, tau):
        group = Group.of(atom, g, atom.active(g), None, jacobian)
        one, quadratic = jnp.ones(()), Quadratic.of(tau * jnp.eye(N))
        terms = Terms.of_jacobians([group], slope)
        return method(Program(terms, quadratic, one, one, one, 1e-9, 1e-14 * one))

    for seed, tau in enumerate([10, 1, 1e-2, 1e-3]):
        rng, d = np.random.default_rng(seed), cp.Variable(N)
        g, jacobian, slope = (rng.normal(size=size) for size in (shape, (*shape, N), N))
        after = cp.reshape(g.ravel() + jacobian.reshape(-1, N) @ d, shape, order="C")
        model = total(after) + slope @ d + tau * cp.sum_squares(d) / 2
        gain = total(cp.Constant(g)).value - cp.Problem(cp.Minimize(model)).solve("CLARABEL")
        found = solved(g, jacobian, slope, np.float64(tau))
        assert found.gain == pytest.approx(gain, rel=1e-6) and found.error < 1e-6 * gain
