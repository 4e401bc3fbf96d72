"""A published minimax problem and a robust fit, with their certificates."""

import jax
import jax.numpy as jnp
import numpy as np

import nsbundle as nsb

jax.config.update("jax_enable_x64", True)


def cb2(x):
    """Charalambous and Bandler's problem. Its minimum, 1.9522245, lies on a kink."""
    a, b = x
    return jnp.max(jnp.array([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]))


print("Minimax problem CB2 (published optimum 1.9522245)")
print(nsb.minimize(cb2, [1, -0.1]))


def misfit(p, t, y):
    """Absolute residuals, which outliers sway far less than squared ones."""
    return jnp.sum(jnp.abs(p["height"] * jnp.exp(-p["rate"] * t) - y))


rng = np.random.default_rng(0)
t = np.linspace(0, 4, 60)
y = 2.5 * np.exp(-1.3 * t) + 0.01 * rng.normal(size=60)
y[::7] += 3

print("\nRobust fit of 2.5 exp(-1.3 t), with 9 outliers in 60 points")
print(nsb.minimize(misfit, {"height": 1, "rate": 1}, (t, y)))
