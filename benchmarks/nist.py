"""NIST's 27 nonlinear regressions from both starts, as given and in random units.

python -m benchmarks.nist DATA_FOLDER [SEED]
"""

import dataclasses
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import nsbundle as nsb

from .common import header, row


def _rational(degree):
    def model(b, x, xp):
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _seasons(b, x, xp):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    turns = 2 * np.pi * x
    return b[0] + sum(
        c * xp.cos(turns / period) + s * xp.sin(turns / period) for period, c, s in waves
    )


def _two_peaks(b, x, xp):
    peaks = (b[k] * xp.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


MODELS = {  # By the beginning of a name.
    "Bennett": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut": lambda b, x, xp: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle": lambda b, x, xp: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _two_peaks,
    "Hahn": _rational(3),
    "Kirby": _rational(2),
    "Lanczos": lambda b, x, xp: sum(b[k] * xp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1b": lambda b, x, xp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational(3),
}


@dataclasses.dataclass(frozen=True)
class Fit:
    """One data set, with its two starts and its certified sum of squares."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: float

    @classmethod
    def read(cls, path):
        text = Path(path).read_text()
        starts = np.array(re.findall(r"^ +b\d+ = +(\S+) +(\S+)", text, re.MULTILINE), float).T
        certified = float(re.findall(r"Residual Sum of Squares: +(\S+)", text)[0])
        y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
        name = Path(path).stem
        return cls(name, np.squeeze(x), np.log(y) if name == "Nelson" else y, starts, certified)

    def residuals(self, b, xp=np):
        [model] = (model for key, model in MODELS.items() if self.name.startswith(key))
        return model(b, self.x, xp) - self.y

    def is_certified(self, b):
        # Residuals of 1e-13, as Lanczos1 has, leave their sum only a few digits.
        r = self.residuals(b)
        return r @ r <= self.certified * (1 + 1e-6) + 1e-14 * np.abs(r) @ np.abs(self.y)

    def is_local_minimiser(self, b):
        """Whether SciPy finds nothing lower, from there and from points within a thousandth."""
        moves = np.r_[[0 * b], 1e-3 * np.random.default_rng(0).normal(size=(8, len(b)))]
        options = {"x_scale": "jac", "ftol": 1e-15, "xtol": 1e-15, "gtol": None, "max_nfev": 2000}
        lowest = min(2 * least_squares(self.residuals, b * (1 + m), **options).cost for m in moves)
        return np.sum(self.residuals(b) ** 2) <= lowest * (1 + 1e-6)


def fits(folder):
    return [Fit.read(path) for path in sorted(Path(folder, "nist").glob("*.dat"))]


def solve(fit, start, rng=None):
    """The solution, and its point in NIST's units. With `rng`, units span twelve decades."""
    units = np.ones(len(start) + 1) if rng is None else 10 ** rng.uniform(-6, 6, len(start) + 1)

    def misfit(z, units):
        return jnp.sum((units[0] * fit.residuals(z * units[1:], jnp)) ** 2)

    solution = nsb.minimize(misfit, start / units[1:], (units,))
    return solution, np.asarray(solution.x) * units[1:]


def main(folder, seed=0):
    jax.config.update("jax_enable_x64", True)
    np.seterr(all="ignore")
    columns = "Certified", "Successes at no local minimiser", "Median evaluations"
    header("NIST's 54 fits", "Solver and units", *columns)
    runs = [(fit, start) for fit in fits(folder) for start in fit.starts]
    for title, rng in (("as given", None), ("random", np.random.default_rng(int(seed)))):
        certified, false, counts = 0, 0, []
        for fit, start in runs:
            solution, b = solve(fit, start, rng)
            counts.append(int(solution.stats.evaluations))
            certified += (right := fit.is_certified(b)) and bool(solution.success)
            false += bool(solution.success) and not right and not fit.is_local_minimiser(b)
            if not (right and solution.success):
                status = nsb.Status(int(solution.status)).name
                print(fit.name, start, status, counts[-1], file=sys.stderr)
        row(f"nsbundle, {title}", certified, false, f"{np.median(counts):g}")
    results = [
        least_squares(fit.residuals, start, x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=1e-12)
        for fit, start in runs
    ]
    right = [fit.is_certified(result.x) for (fit, _), result in zip(runs, results, strict=True)]
    pairs = zip(runs, results, right, strict=True)
    false = sum(
        r.success and not ok and not fit.is_local_minimiser(r.x) for (fit, _), r, ok in pairs
    )
    row(
        "SciPy's `least_squares`, as given",
        sum(right),
        false,
        f"{np.median([r.nfev for r in results]):g}",
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
