"""What an engineer waits for while editing a design: the first `tune`, and the calls after it.

    python -m benchmarks.edits [--beside CHECKOUT]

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
    found = {}
    for name, goals in calls.items():
        began = time.perf_counter()
        design = nc.tune(loop, goals=goals)
        assert design.success
        evaluations = sum(run.evaluations for run in design.runs)
        found[name] = time.perf_counter() - began, design.gamma, evaluations
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="CHECKOUT")
    beside = parser.parse_args().beside
    sides = [None, beside] if beside else [None]
    rounds = [[in_own_process(edits, side) for side in sides] for _ in range(ROUNDS)]
    ours, *theirs = (
        {name: min(one[name] for one in each) for name in each[0]}
        for each in zip(*rounds, strict=True)
    )
    more = ["Beside, s", "Its `gamma`", "Ratio"] * bool(beside)
    header("Edits", "Call", "`gamma`", "Evaluations", "Seconds", "Share of the first", *more)
    for name, (seconds, gamma, evaluations) in ours.items():
        cells = [f"{gamma:.6g}", evaluations, f"{seconds:.1f}"]
        cells.append(f"{seconds / ours['The first call'][0]:.2f}")
        if theirs:
            other, value, _ = theirs[0][name]
            cells += [f"{other:.1f}", f"{value:.6g}", f"{seconds / other:.2f}"]
        row(name, *cells)


if __name__ == "__main__":
    main()
