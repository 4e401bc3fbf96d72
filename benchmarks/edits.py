"""What an engineer waits for: the first `tune`, edits of that design, and a design of twenty loops.

    python -m benchmarks.edits [edits|loops] [--beside CHECKOUT]

With --beside, another checkout of the project does the same, and the times are shown as ratios.
"""

import argparse
import sys
import time

from .common import header, in_own_process, row

# Each side is timed so often, by turns, and its least times count.
ROUNDS = 3


def edits(checkout):
    """A PID for two lags with dead time, in a process that has compiled nothing."""
    sys.path[:0] = [checkout] if checkout else []
    import control as ct

    from nsbundle import control as nc

    s = ct.tf("s")
    G = nc.Delay(1, 1 / (4 * s + 1) / (s + 1))
    loop = nc.Loop({"e": "r - y", "u": (nc.PID(), "e"), "v": "u + d", "y": (G, "v")})
    margins, weight = nc.Margins(at="u", phase_deg=45), (s / 2 + 0.2) / s
    first = [nc.Hinf("r", "e", weight=weight), margins]
    steeper = [nc.Hinf("r", "e", weight=weight * (s + 0.1) / (s + 0.05)), margins]
    calls = {
        "The first call": first,
        "The same again": first,
        "A weight of another order": steeper,
        "One more goal": [*steeper, nc.Hinf("r", "u", bound=20)],
    }
    return {name: timed(loop, goals=goals) for name, goals in calls.items()}


def tanks(n):
    """Tanks in a row, each with a PI and disturbed by the one before."""
    import control as ct

    from nsbundle import control as nc

    s = ct.tf("s")
    entries, PI = {"y0": "d"}, nc.PID(kd=nc.Parameter(fixed=True))
    for k in range(1, n + 1):
        entries |= {
            f"e{k}": f"r{k} - y{k}",
            f"u{k}": (PI, f"e{k}"),
            f"v{k}": f"u{k} + 0.3*y{k - 1}",
            f"y{k}": (1 / (s + 1) / ((1 + k / n) * s + 1), f"v{k}"),
        }
    r, e = ([f"{signal}{k}" for k in range(1, n + 1)] for signal in "re")
    return nc.Loop(entries), [nc.Hinf(r, e, weight=(s / 2 + 0.3) / s)]


def loops(checkout):
    sys.path[:0] = [checkout] if checkout else []
    return {name: timed(*tanks(20), starts=3) for name in ("The first call", "The same again")}


def timed(*arguments, **options):
    from nsbundle import control as nc

    began = time.perf_counter()
    design = nc.tune(*arguments, **options)
    assert design.success
    return time.perf_counter() - began, design.gamma, sum(run.evaluations for run in design.runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="CHECKOUT")
    parser.add_argument("work", nargs="?", default="edits", choices=("edits", "loops"))
    options = parser.parse_args()
    work, count = (edits, ROUNDS) if options.work == "edits" else (loops, 1)
    beside = options.beside
    sides = [None, beside] if beside else [None]
    rounds = [[in_own_process(work, side) for side in sides] for _ in range(count)]
    ours, *theirs = (
        {name: min(one[name] for one in each) for name in each[0]}
        for each in zip(*rounds, strict=True)
    )
    more = ["Beside, s", "Its `gamma`", "Ratio"] * bool(beside)
    header(
        options.work.capitalize(),
        "Call",
        "`gamma`",
        "Evaluations",
        "Seconds",
        "Share of the first",
        *more,
    )
    for name, (seconds, gamma, evaluations) in ours.items():
        cells = [f"{gamma:.6g}", evaluations, f"{seconds:.1f}"]
        cells.append(f"{seconds / ours['The first call'][0]:.2f}")
        if theirs:
            other, value, _ = theirs[0][name]
            cells += [f"{other:.1f}", f"{value:.6g}", f"{seconds / other:.2f}"]
        row(name, *cells)


if __name__ == "__main__":
    main()
