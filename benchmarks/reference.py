"""A reference norm that shares no code with the library, and systems to try it on.

SLICOT's `ab13dd` can underestimate, so its answer is only one more frequency for a refined
direct sweep. `exact_gain` settles disagreements at 40 digits.
"""

import contextlib
import json

import mpmath
import numpy as np
from scipy.linalg import block_diag, expm, matrix_balance
from scipy.optimize import minimize_scalar
from slycot import ab13dd
from slycot.exceptions import SlycotError

KINDS = ("plain", "lightly damped", "stiff", "defective", "badly scaled", "feedthrough", "discrete")
GRID_POINTS = 400
REFINED_PEAKS = 8


def slicot_norm(A, B, C, D, dt=0):
    """The L-infinity norm and its frequency by `ab13dd` alone."""
    n, (p, m) = len(A), D.shape
    value, w = ab13dd("D" if dt else "C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)
    return value, w / dt if dt else w


def balanced(A, B, C):
    """The same system with its states scaled by powers of two."""
    with np.errstate(all="ignore"):
        _, (d, _) = matrix_balance(A, permute=False, separate=True)
    return A * d / d[:, None], B / d[:, None], C * d


def gains(A, B, C, D, dt, frequencies):
    """The largest singular value at each frequency, by direct solves."""
    w = np.atleast_1d(np.asarray(frequencies, dtype=float))
    finite = np.isfinite(w)
    z = np.exp(1j * dt * w[finite]) if dt else 1j * w[finite]
    G = np.tile(D.astype(complex), (len(w), 1, 1))
    # In chunks, to keep the memory of a large system's sweep small.
    chunks = np.array_split(z, 1 + len(z) * A.size // 10**6)
    solved = [np.linalg.solve(c[:, None, None] * np.eye(len(A)) - A, B[None]) for c in chunks]
    G[finite] += C @ np.concatenate(solved)
    return np.linalg.svd(G, compute_uv=False)[:, 0]


def exact_gain(A, B, C, D, dt, frequency):
    """The largest singular value at one frequency, solved at 40 digits."""
    if np.isinf(frequency):
        return np.linalg.norm(D, 2)
    with mpmath.workdps(40):
        A, B, C, D = (mpmath.matrix(M.tolist()) for M in (*balanced(A, B, C), D))
        s = mpmath.mpc(0, float(frequency))
        G = C * mpmath.inverse((mpmath.exp(s * dt) if dt else s) * mpmath.eye(A.rows) - A) * B + D
        return np.linalg.norm(np.array(G.tolist(), dtype=complex), 2)


def reference_peak(A, B, C, D, dt=0, band=(0, np.inf)):
    """The L-infinity norm and its frequency."""
    if len(A) == 0:
        return np.linalg.norm(D, 2), band[0]
    A, B, C = balanced(A, B, C)
    poles = np.linalg.eigvals(A).astype(complex)
    if dt:
        poles = np.log(np.append(poles[poles != 0], -0.5)) / dt
    speeds = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    grid = [[0, np.inf], np.geomspace(speeds.min() / 1e3, speeds.max() * 1e3, GRID_POINTS)]
    grid += [np.abs(poles.imag) + k * poles.real for k in (-2, -1, -0.4, 0, 0.4, 1, 2)]
    if dt:
        grid.append(np.linspace(0, np.pi / dt, GRID_POINTS // 2))
    with contextlib.suppress(SlycotError):
        grid.append([slicot_norm(A, B, C, D, dt)[1]])
    w = np.unique(
        np.clip(np.concatenate(grid), band[0], min(band[1], np.pi / dt if dt else np.inf))
    )
    w = w[np.append(True, w[1:] > w[:-1] * (1 + 1e-12))]
    g = gains(A, B, C, D, dt, w)
    best = g.max(), w[g.argmax()]
    summits = np.flatnonzero((g >= np.append(0, g[:-1])) & (g >= np.append(g[1:], 0)))
    for i in sorted(summits, key=lambda i: -g[i])[:REFINED_PEAKS]:
        low, high = w[max(i - 1, 0)], w[min(i + 1, len(w) - 1)]
        if np.isfinite(high) and g[i] > 0.8 * best[0]:
            # On the unit interval, because the minimiser's tolerance is relative to its variable.
            found = minimize_scalar(
                lambda t, a=low, b=high: -gains(A, B, C, D, dt, a + t * (b - a))[0],
                bounds=(0, 1),
                method="bounded",
                options={"xatol": 1e-8},
            )
            best = max(best, (-found.fun, low + found.x * (high - low)))
    return best


def reference_norm(A, B, C, D, dt=0, band=(0, np.inf)):
    """The H-infinity norm: inf unless the system is stable."""
    poles = np.linalg.eigvals(A)
    stable = np.all(np.abs(poles) < 1) if dt else np.all(poles.real < 0)
    return reference_peak(A, B, C, D, dt, band)[0] if stable else np.inf


def random_system(kind, seed, n, p, m):
    """A stable `(A, B, C, D, dt)` of one of `KINDS`, with n states, p outputs and m inputs."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    A, B, C, D = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m)))
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0)) * np.eye(n)
    D *= rng.integers(2)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    if kind in ("lightly damped", "stiff"):
        stiff = kind == "stiff"
        speeds = 10 ** rng.uniform(*((-6, 6) if stiff else (-1, 1)), n // 2)
        damping = 10 ** rng.uniform(*((-2, 0.5) if stiff else (-6, -2)), n // 2)
        blocks = [w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(speeds, damping, strict=True)]
        A = block_diag(*blocks, -np.eye(n % 2))
        if stiff:
            # Every mode contributes alike. A rotation would round the slow ones away.
            B *= np.abs(np.diag(A))[:, None]
            A += np.triu(rng.standard_normal((n, n)), 2) * np.abs(np.diag(A))[:, None]
        else:
            A = Q @ A @ Q.T
    elif kind == "defective":
        w = rng.uniform(0, 3) * rng.integers(2)
        chain = np.kron(np.eye(n // 2), [[0, w], [-w, 0]]) + np.eye(n // 2 * 2, k=2 if w else 1)
        A = block_diag(chain, np.zeros((n % 2, n % 2))) - rng.uniform(0.3, 2) * np.eye(n)
        A = Q @ A @ Q.T if rng.integers(2) else A
    elif kind == "badly scaled":
        d, time, gain = 10 ** rng.uniform(-6, 6, n), *10 ** rng.uniform(-6, 6, 2)
        A, B, C, D = time * A * d / d[:, None], time * B / d[:, None], gain * C * d, gain * D
    elif kind == "feedthrough":
        D = rng.standard_normal((p, m)) * 10 ** rng.uniform(1, 6)
    elif kind == "discrete":
        if rng.integers(2):
            A = expm(A * 10 ** rng.uniform(-3, 0)) * rng.choice([-1, 1])
        else:
            A = rng.standard_normal((n, n))
            A *= (1 - 10 ** rng.uniform(-4, 0)) / np.abs(np.linalg.eigvals(A)).max()
        return A, B, C, D, 0.5
    return A, B, C, D, 0


def padded(shape, A, B, C, D, dt=0):
    """The same response at `shape` (states, outputs, inputs), so that cases share a compilation."""
    n, p, m = np.subtract(shape, (len(A), *D.shape))
    A = block_diag(A, (0.5 if dt else -1) * np.eye(n))
    return A, *(np.pad(M, ((0, i), (0, j))) for M, i, j in ((B, n, m), (C, p, n), (D, p, m)))


def tuned_loops(data):
    """`(name, (A, B, C, D))` for each COMPleib plant closed with its best known gain."""
    for name, K in json.loads((data / "compleib_gains.json").read_text()).items():
        plant, order = name.split("/")
        P, order, K = np.load(data / "compleib" / f"{plant}.npz"), int(order), np.array(K)
        rows, columns = ((0, order), (0, 0)), ((0, 0), (0, order))
        B2, C2 = block_diag(P["B2"], np.eye(order)), block_diag(P["C2"], np.eye(order))
        D12, D21 = np.pad(P["D12"], columns), np.pad(P["D21"], rows)
        A = np.pad(P["A"], (0, order)) + B2 @ K @ C2
        B = np.pad(P["B1"], rows) + B2 @ K @ D21
        C = np.pad(P["C1"], columns) + D12 @ K @ C2
        yield name, (A, B, C, P["D11"] + D12 @ K @ D21)
