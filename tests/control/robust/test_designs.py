"""Tuning and analysis under uncertainty. `benchmarks/robust.py` has the larger cases."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from benchmarks.robust import on_grid, passing_resonance
from nsbundle import control as nc
from nsbundle import plot
from nsbundle.control._tuning.verifying import worst_case

from ..helpers import s, single_loop
from .test_models import DOUBT, TRACK, doubted

pytestmark = pytest.mark.slow

Z = 1j * np.geomspace(1e-4, 1e3, 20_000)


def test_a_worst_case_inside_the_box(capsys):
    uncertain, goals, gain, _ = passing_resonance()
    design = nc.tune(uncertain, goals=goals, starts=3, progress=True)
    worst, K = design.goals[0].worst_case, design.system.to_control()
    assert design.success and 1.1 < worst["w"] < 3.9 and "not a proof" in design.message
    assert gain(K, **worst) == pytest.approx(design.gamma, rel=1e-7)
    assert on_grid(lambda: (uncertain, goals, gain, 21), design)[1] <= 1 + 1e-6
    assert design.stable_share == 1 and "models" in capsys.readouterr().err
    labels = [
        line.get_label() for line in plot.singular_values(design, ax=Figure().subplots()).lines
    ]
    assert {"nominal", "sampled", "worst"} <= set(labels)


@pytest.mark.parametrize("when", [1, 400])
def test_ctrl_c_in_a_search_keeps_the_best_design(monkeypatch, when):
    calls, value = [], worst_case.Search.value

    def interrupting(search, place):
        calls.append(place)
        if len(calls) == when:
            raise KeyboardInterrupt
        return value(search, place)

    monkeypatch.setattr(worst_case.Search, "value", interrupting)
    uncertain, goals, gain, _ = passing_resonance()
    design = nc.tune(uncertain, goals=goals, starts=2)
    assert design.message.startswith("Interrupted") and design.success
    assert on_grid(lambda: (uncertain, goals, gain, 11), design)[1] <= 1 + 1e-6


def test_analysis_finds_the_share_under_which_a_loop_is_stable():
    """k / (s + 1)³ is stable below 8, which is half way from the middle to the top."""

    def analysed(high):
        family = nc.Uncertain(lambda k: single_loop(k, 1 / (s + 1) ** 3), k=(2, high))
        return nc.tune(family, goals=TRACK)

    design = analysed(10)
    assert not design.success and design.gamma == np.inf and "unstable at k = " in design.message
    assert design.goals[0].worst_case["k"] >= 8 and design.stable_share == pytest.approx(
        0.5, abs=1e-3
    )
    design = analysed(7)
    assert design.success and design.goals[0].worst_case == {"k": 7} and design.controller == {}
    assert design.gamma == pytest.approx(abs(1 / (1 + 7 / (Z + 1) ** 3)).max(), rel=1e-3)


def test_parameters_and_dynamics_together():
    weight = (s / 2 + 0.1) / s

    def worst(K, k):
        L = K * k / (Z + 1) ** 2
        return (abs(weight(Z)) / np.maximum(abs(1 + L) - abs(DOUBT(Z) * L), 1e-99)).max()

    def family(block):
        return nc.Uncertain(lambda k: doubted(block, k / (s + 1) ** 2), k=(0.7, 1.5))

    goal = nc.Hinf("r", "e", weight=weight)
    design = nc.tune(family(nc.PID(kd=nc.Parameter(fixed=True))), goals=goal, starts=2)
    kp, ki = design.controller["u"].kp, design.controller["u"].ki
    exact = max(worst(kp + ki / Z, k) for k in np.linspace(0.7, 1.5, 17))
    assert design.success and exact <= design.gamma <= 1.01 * exact
    rivals = [(kp * a + ki * b / Z) for a in (0.8, 1, 1.25) for b in (0.8, 1, 1.25)]
    assert design.gamma <= 1.01 * min(max(worst(K, 0.7), worst(K, 1.5)) for K in rivals)
    ax = plot.singular_values(design, ax=Figure().subplots())
    assert max(line.get_ydata()[0] for line in ax.lines) == design.gamma


def test_analysis_of_dynamics_alone():
    T = 2 / ((Z + 1) ** 2 + 2)
    for size in (0.5, 2.0):
        design = nc.tune(doubted(2, 1 / (s + 1) ** 2, size), goals=TRACK)
        assert design.stable_share == pytest.approx(1 / (size * abs(T).max()), rel=1e-5)
        assert design.success == (size < 1) == (design.gamma < np.inf)
    assert "could not be shown to be stable" in design.message
