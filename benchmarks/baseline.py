"""The baseline for controller tuning: multi-start nonsmooth BFGS on SLICOT's norm.

This is the published method of HIFOO's first phase (minimise the spectral abscissa until stable,
then the norm), written on NumPy and slycot. It is not HIFOO itself. A plant is a dict of the
COMPleib matrices.
"""

import numpy as np
from scipy.linalg import block_diag, eig
from slycot.exceptions import SlycotError

from benchmarks.reference import slicot_norm

MIN_DECAY = 1e-8
MAX_GAIN = 1e6


def load(data, name, order=0):
    """The plant, with `order` integrators added so that a static gain is the controller."""
    p = dict(np.load(data / "compleib" / f"{name}.npz"))
    rows, cols = ((0, order), (0, 0)), ((0, 0), (0, order))
    return {
        "A": np.pad(p["A"], (0, order)),
        "B1": np.pad(p["B1"], rows),
        "B2": block_diag(p["B2"], np.eye(order)),
        "C1": np.pad(p["C1"], cols),
        "C2": block_diag(p["C2"], np.eye(order)),
        "D11": p["D11"],
        "D12": np.pad(p["D12"], cols),
        "D21": np.pad(p["D21"], rows),
    }


def close_loop(p, K):
    """A, B, C, D from w to z under u = K y."""
    return (
        p["A"] + p["B2"] @ K @ p["C2"],
        p["B1"] + p["B2"] @ K @ p["D21"],
        p["C1"] + p["D12"] @ K @ p["C2"],
        p["D11"] + p["D12"] @ K @ p["D21"],
    )


def abscissa(p, K):
    poles, left, right = eig(p["A"] + p["B2"] @ K @ p["C2"], left=True)
    i = np.argmax(poles.real)
    u, v = left[:, i].conj(), right[:, i]
    return poles[i].real, (np.outer(u @ p["B2"], p["C2"] @ v) / (u @ v)).real


def norm(p, K):
    A, B, C, D = close_loop(p, K)
    if np.linalg.eigvals(A).real.max() > -MIN_DECAY:
        return np.inf, K
    try:
        value, omega = slicot_norm(A, B, C, D)
    except SlycotError:
        return np.inf, K
    R = np.linalg.inv(1j * omega * np.eye(len(A)) - A) if np.isfinite(omega) else 0 * A
    U, _, Vh = np.linalg.svd(C @ R @ B + D)
    left = U[:, 0].conj() @ (C @ R @ p["B2"] + p["D12"])
    right = (p["C2"] @ R @ B + p["D21"]) @ Vh[0].conj()
    return value, np.outer(left, right).real


def bfgs(oracle, p, K, target):
    """BFGS with a weak Wolfe line search. Returns the gain, its value and the evaluations."""

    def evaluate(x):
        if not np.abs(x).max() < MAX_GAIN:
            return np.inf, x
        value, gradient = oracle(p, x.reshape(K.shape))
        return value, gradient.ravel()

    x, H, count = K.ravel(), np.eye(K.size), 1
    f, g = evaluate(x)
    for iteration in range(1000):
        d = -H @ g
        if not (target <= f < np.inf and g @ d < 0):
            break
        low, high, t, best = 0, np.inf, 1, (x, f)
        for _ in range(45):
            fy, gy = evaluate(x + t * d)
            count += 1
            if fy < target:
                return (x + t * d).reshape(K.shape), fy, count
            if not fy < f + 1e-4 * t * (g @ d):
                high = t
            elif gy @ d < 0.5 * (g @ d):
                low, best = t, (x + t * d, fy)
            else:
                break
            t = (low + high) / 2 if high < np.inf else 2 * t
        else:
            x, f = best
            break
        s, y = t * d, gy - g
        x, f, g = x + s, fy, gy
        if iteration == 0:
            H *= (s @ y) / (y @ y)
        r, Hy = 1 / (s @ y), H @ y
        H += (r * r * y @ Hy + r) * np.outer(s, s) - r * (np.outer(s, Hy) + np.outer(Hy, s))
    return x.reshape(K.shape), f, count


def stabilise(p, rng):
    """A random gain after minimising its spectral abscissa, and the evaluations."""
    K = rng.standard_normal((p["B2"].shape[1], len(p["C2"])))
    K, _, count = bfgs(abscissa, p, K, -2 * MIN_DECAY)
    return K, count


def tune(p, starts=3, seed=0):
    """The best gain over random starts, or None, and the evaluations spent."""
    rng, best, gain, count = np.random.default_rng(seed), np.inf, None, 0
    with np.errstate(all="ignore"):
        for _ in range(starts):
            K, stabilising = stabilise(p, rng)
            K, value, tuning = bfgs(norm, p, K, 0)
            best, gain = (value, K) if value < best else (best, gain)
            count += stabilising + tuning
    return gain, count
