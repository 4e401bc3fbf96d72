"""Where a step settles, and whether that is worth a warning."""

import control as ct
import pytest

from nsbundle import control as nc
from nsbundle.control._diagrams.references import is_reference

from ..helpers import pi, s, single_loop

G = 2 / (s + 1) ** 2
NOISY = {"e": "r - m", "m": "y + n", "u": (pi(), "e"), "v": "u + d", "y": (G, "v")}


@pytest.mark.parametrize(
    ("diagram", "source", "output", "expected"),
    [
        (NOISY, "r", "y", True),
        (NOISY, "n", "y", False),
        (NOISY, "d", "y", False),
        (NOISY, "r", "u", False),
        (NOISY, "e", "y", False),
        (NOISY | {"y": (nc.Delay(1, G / s), "v")}, "r", "y", True),
        (NOISY | {"y": (ct.c2d(G, 0.1), "v")}, "r", "y", True),
        (NOISY | {"m": (nc.Delay(0.1, 1 / (s + 1)), "y")}, "r", "y", True),
        (NOISY | {"m": "2*y"}, "r", "y", False),
        (NOISY | {"u": (nc.FixedOrder(1), ("r", "y"))}, "r", "y", True),
    ],
)
def test_references_are_told_from_loads_and_noise(diagram, source, output, expected):
    diagram = nc.Loop(diagram)._diagram
    [i], [j] = (diagram.numbers("", "points", (name,)) for name in (source, output))
    assert is_reference(diagram, i, j, 1.0) == expected


def test_the_final_value_is_shown_and_a_steady_error_is_noted():
    """Under the gain k, y settles at 2 k / (1 + 2 k), and u at half of that."""

    def printed(k, output):
        design = nc.tune(single_loop(k, G), goals=[nc.StepResponse("r", output, overshoot=1)])
        return " ".join(repr(design).split())

    assert "final value" in (text := printed(-0.25, "y")) and "yes -1 " in text
    assert "'y' settles at -1, not at 1, after a unit step in 'r'" in text
    assert "yes 0.9901 " in (text := printed(50, "y")) and "not at 1" not in text
    assert "yes -0.5 " in (text := printed(-0.25, "u")) and "not at 1" not in text
