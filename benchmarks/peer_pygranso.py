"""PyGRANSO on the ten Haarala problems, in its own environment; `peers.py` runs it.

It reads the starts as JSON on its standard input and prints one line of JSON. That environment has
no JAX, so the problems are written again here, and `peers.py` checks their values at the starts.
"""

import json
import resource
import sys
import time

import torch
from pygranso.pygranso import pygranso
from pygranso.pygransoStruct import pygransoStruct


def largest(*pieces):
    return torch.stack(pieces).max(dim=0).values


def cb3(a, b):
    return a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * torch.exp(b - a)


def crescent(a, b):
    return a**2 + (b - 1) ** 2 + b - 1, -(a**2) - (b - 1) ** 2 + b + 1


def hilbert(x):
    index = torch.arange(len(x), dtype=x.dtype)
    return (1 / (index[:, None] + index + 1)) @ x


PROBLEMS = {  # Functions of x and of its neighbouring entries.
    "MAXQ": lambda x, a, b: (x**2).max(),
    "MXHILB": lambda x, a, b: hilbert(x).abs().max(),
    "ChainedLQ": lambda x, a, b: largest(-a - b, -a - b + a**2 + b**2 - 1).sum(),
    "ChainedCB3_I": lambda x, a, b: largest(*cb3(a, b)).sum(),
    "ChainedCB3_II": lambda x, a, b: largest(*(piece.sum() for piece in cb3(a, b))),
    "ActiveFaces": lambda x, a, b: torch.log1p(largest(x.abs().max(), x.sum().abs())),
    "Brown2": lambda x, a, b: (a.abs() ** (b**2 + 1) + b.abs() ** (a**2 + 1)).sum(),
    "ChainedMifflin2": lambda x, a, b: (-a + 2 * (q := a**2 + b**2 - 1) + 1.75 * q.abs()).sum(),
    "CrescentI": lambda x, a, b: largest(*(piece.sum() for piece in crescent(a, b))),
    "CrescentII": lambda x, a, b: largest(*crescent(a, b)).sum(),
}


def solve(name, start):
    def fn(x):
        return PROBLEMS[name](x, x[:-1], x[1:])

    x0, options = torch.tensor(start, dtype=torch.float64), pygransoStruct()
    options.torch_device, options.print_level, options.quadprog_info_msg = (
        torch.device("cpu"),
        0,
        False,
    )
    options.opt_tol, options.maxit = 1e-10, 5000
    options.x0 = x0.reshape(-1, 1).clone()
    began = time.perf_counter()
    result = pygranso(
        var_spec={"x": [len(start), 1]},
        combined_fn=lambda v: [fn(v.x.reshape(-1)), None, None],
        user_opts=options,
    )
    return {
        "value": float(result.best.f),
        "success": result.termination_code == 0,
        "evaluations": int(result.fn_evals),
        "warm": time.perf_counter() - began,
        "compiling": 0,
        "at_start": float(fn(x0)),
    }


if __name__ == "__main__":
    starts = json.load(sys.stdin)
    solve("CrescentI", starts["CrescentI"])  # Warm up.
    runs = {name: solve(name, start) for name, start in starts.items()}
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(json.dumps({"runs": runs, "megabytes": megabytes}))
