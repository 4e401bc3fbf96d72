"""Least squares in integers, approximately: the LLL reduction, then Babai's nearest plane."""

import numpy as np
from jaxtyping import Float

# Lovász's condition: two columns are swapped if that shrinks the first's pivot by this, squared.
LOVASZ = 0.9
# The reduction takes some n² steps. Cut short, it only gives a poorer answer.
MAX_STEPS = 20_000


@np.errstate(over="raise", divide="raise", invalid="raise")
def nearest_integers(
    M: Float[np.ndarray, "rows n"], target: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " n"]:
    """Integers z for which `M @ z` is close to `target`. It raises if M is singular in effect."""
    n = M.shape[1]
    # The target rides along as a last column. `basis` holds the column operations.
    R = np.asarray(np.linalg.qr(np.column_stack([M, target]), mode="r"))[:n]
    basis, k = np.eye(n), 1

    def reduce(k: int, j: int) -> None:
        if multiple := np.round(R[j, k] / R[j, j]):
            R[:, k] -= multiple * R[:, j]
            basis[:, k] -= multiple * basis[:, j]

    for _ in range(MAX_STEPS):
        if k >= n:
            break
        reduce(k, k - 1)
        a, b = R[k - 1, k], R[k, k]
        if a**2 + b**2 < LOVASZ * R[k - 1, k - 1] ** 2:
            R[:, [k - 1, k]], basis[:, [k - 1, k]] = R[:, [k, k - 1]], basis[:, [k, k - 1]]
            R[k - 1 : k + 1] = np.array([[a, b], [-b, a]]) @ R[k - 1 : k + 1] / np.hypot(a, b)
            k = max(k - 1, 1)
        else:
            for j in range(k - 2, -1, -1):
                reduce(k, j)
            k += 1
    z = np.zeros(n)
    for j in range(n - 1, -1, -1):
        z[j] = np.round((R[j, n] - R[j, :n] @ z) / R[j, j])
    return basis @ z
