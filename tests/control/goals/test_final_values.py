"""Where a step settles, and whether that is worth a warning."""

import control as ct
import numpy as np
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


def test_goals_that_ask_for_less_than_they_seem_to_are_noted():
    def message(goal, block=1.0):
        return nc.tune(single_loop(block, G), goals=goal).message

    assert "'e' settles at 0.333, not at 0" in message(nc.StepIntegral("r", "e"))
    assert "settles" not in message(nc.StepIntegral("r", "e"), 0.5 + 0.2 / s)
    assert "no path leads" in message(nc.Hinf("y", "r"))
    assert "no path leads" not in message(nc.Hinf("r", "y"))


def test_margins_are_printed_in_degrees_and_decibels():
    for soft in (False, True):
        goal = nc.Margins(at="u", phase_deg=30, soft=soft)
        loop = single_loop(1.0, 1 / (s * (s + 1)))
        S = ct.feedback(1, 1 / (s * (s + 1)))
        disk = 1 / ct.linfnorm(S - 0.5)[0]
        degrees, decibels = np.degrees(2 * np.arctan(disk / 2)), ct.mag2db((2 + disk) / (2 - disk))
        assert f"({degrees:.1f}°, {decibels:.1f} dB)" in repr(nc.tune(loop, goals=goal))
