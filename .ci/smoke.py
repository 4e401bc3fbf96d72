"""Each part of an installed nsbundle once, with no extras."""

import importlib.resources

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import nsbundle as nsb
from nsbundle import control as nc

assert importlib.resources.files(nsb).joinpath("py.typed").is_file()

# In float32, as for a user who never switched on x64.
sol = nsb.minimize(lambda x: jnp.max(jnp.abs(x - 2)), [0, 0], constraints=lambda x: x @ x - 2)
assert sol.success and abs(sol.value - 1) < 1e-3, sol

# For x' = -x + w + u and z = (x, u), the gain u = -kx has the norm sqrt(1 + k²) / (1 + k).
plant = nc.Plant(nc.StateSpace([[-1]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]]), 1, 1)
design = nc.tune(plant, nc.Gain(), starts=2)
assert design.success and abs(design.gamma - 0.5**0.5) < 1e-4, design

# Around an integrator and a delay of 1, the gain k is stable below π/2: two thirds of the way up.
family = nc.Uncertain(
    lambda k: nc.Loop({"e": "r - y", "y": (nc.Delay(1, nc.StateSpace(0, k, 1)), "e")}),
    k=(np.pi / 12, 7 * np.pi / 12),
)
design = nc.tune(family, goals=[nc.Hinf("r", "e")])
assert not design.success and abs(design.stable_share - 2 / 3) < 1e-3, design

# After a load step, the error of a lag under a PI integrates to 1 / ki if it keeps its sign.
PI = nc.PID(nc.Parameter(5, fixed=True), nc.Parameter(upper=2), nc.Parameter(fixed=True))
lag = nc.StateSpace(-1, 1, 1)
loop = nc.Loop({"e": "r - y", "u": (PI, "e"), "v": "u + d", "y": (lag, "v")}, dt=0.01)
design = nc.tune(loop, goals=[nc.StepIntegral("d", "y")], starts=1)
assert design.success and abs(design.gamma - 0.5) < 1e-4, design

# Three lags turn the phase by 180° where their gain is 1 / 8.
w = np.geomspace(0.01, 100, 300)
lags = nc.Measured(w, (1 + 1j * w) ** -3)
for gain in (7, 9):
    design = nc.tune(
        nc.Loop({"e": "r - y", "u": (gain, "e"), "y": (lags, "u")}), goals=[nc.Hinf("r", "e")]
    )
    assert design.success == (gain < 8), design

result = optimize.minimize(
    lambda x: abs(x[0] - 1), [3], jac=lambda x: np.sign(x - 1), method=nsb.scipy_method
)
assert result.success and result.fun < 1e-9, result

jax.config.update("jax_enable_x64", True)
slope = jax.grad(lambda t: nsb.minimize(lambda x: jnp.abs(x - t**2), 0.0).x)(1.5)
assert abs(slope - 3) < 1e-6, slope

bend = jax.hessian(lambda t: nsb.minimize(lambda x: abs(x - t**2), 0.0, bounds=(0, 9)).x)(1.5)
assert abs(bend - 2) < 1e-6, bend

# The reader depends on what each version of JAX makes of these functions.
sol = nsb.minimize(
    lambda x: (
        jnp.hypot(x[0], x[1])
        + jax.nn.relu(x[2])
        + jnp.sort(x)[-2:].sum()
        + jax.nn.logsumexp(x)
        + x @ x
    ),
    np.ones(3),
)
assert sol.success and "1 Euclidean norm" in str(sol) and "planes" not in str(sol), sol

# So does taking the numbers out of a loop.
for t in (1.5, -2.5):
    loop = lambda x, t=t: jax.lax.scan(lambda s, v: (s + abs(v - t), v), 0.0, x)[0]  # noqa: E731
    assert np.allclose(nsb.minimize(loop, [0, 0]).x, t)

# Nested kinks: a median of readings that are censored at zero.
readings = np.array([0, 0, 1.0, 2, 5])
sol = nsb.minimize(lambda x: jnp.abs(readings - jnp.maximum(x, 0)).sum(), 3.0)
assert sol.success and abs(sol.x - 1) < 1e-8 and "planes" not in str(sol), sol

# Sparse constraints: a monotone fit, too large for a dense Jacobian to be formed.
y = np.linspace(0, 3, 3000) + np.random.default_rng(0).normal(size=3000)
sol = nsb.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=lambda x: -jnp.diff(x))
assert sol.success and np.allclose(sol.x, optimize.isotonic_regression(y).x, atol=1e-5), sol
print(f"nsbundle works with JAX {jax.__version__}")
