"""Designs on measured responses, checked on the plants that they came from."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

from benchmarks import measured
from nsbundle import control as nc
from nsbundle import plot
from nsbundle._runtime.arrays import on_device
from nsbundle.control._tuning.criterion import Criterion
from nsbundle.control._tuning.posing.task import Task

from ..helpers import assert_stays_on_a_gpu, pi, s, single_loop

pytestmark = pytest.mark.slow

W = np.geomspace(0.01, 100, 400)


@pytest.mark.parametrize("process", measured.PROCESSES)
def test_the_largest_integral_gain_is_that_of_a_search(process):
    ours, theirs = measured.largest_integral_gain(process)
    assert ours == pytest.approx(theirs, rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_design_on_noisy_data_is_stable_on_the_plant(seed):
    design, stable = measured.on_noisy_data(seed)
    assert design.success and stable


def test_a_list_of_measurements_gives_the_design_of_their_models_and_its_pictures():
    plants = [k / (s + 1) ** 3 for k in (1, 1.5)]
    goals = [nc.H2("u", "y"), nc.Margins(at="u", phase_deg=45)]
    ours, theirs = (
        nc.tune([single_loop(pi(), G) for G in each], goals=goals, starts=2)
        for each in ([ct.frd(G, np.geomspace(1e-4, 100, 600)) for G in plants], plants)
    )
    assert ours.success and ours.gamma == pytest.approx(theirs.gamma, rel=2e-3)
    T, K = ours.transfer("r", "y", plant=1), ours.system.to_control()
    np.testing.assert_allclose(T.response.ravel(), ct.feedback(K * plants[1])(1j * T.frequencies))
    gain = 20 * np.log10(ct.margin(K * plants[0])[0])
    for ax in (plot.bode(ours)[0], plot.nyquist(ours), plot.loop_shape(ours)):
        assert f"gain margin {gain:.1f} dB" in [line.get_label() for line in ax.lines]
    assert len(plot.goals(ours)) == 2 and plot.singular_values(ours, "r", "e").lines
    for picture in (plot.step_response, plot.pole_map):
        with pytest.raises(ValueError, match="needs a model"):
            picture(ours)
    plt.close("all")


def test_a_free_controller_hides_nothing_between_few_frequencies():
    G, w = 1 / (s + 1) ** 3, np.geomspace(0.01, 30, 60)
    goals = [nc.Hinf("r", "e", weight=(s / 2 + 0.5) / (s + 0.01)), nc.Hinf("r", "u", bound=10)]
    design = nc.tune(single_loop(nc.FixedOrder(3), ct.frd(G, w)), goals=goals, starts=2)
    K = design.system.to_control()
    assert design.success and ct.feedback(K * ct.ss(G)).poles().real.max() < 0
    assert ct.norm(ct.feedback(K, ct.ss(G)), "inf") <= 10.2


def test_the_programs_lower_for_cuda():
    goals = [nc.Hinf("r", "e"), nc.H2("u", "y")]
    task = Task.of(single_loop(nc.PID(), ct.frd(1 / (s + 1), W)), None, goals, 1e-8, None)
    rows = Criterion.of(task).rows.values()
    assert_stays_on_a_gpu(
        lambda asked: [r.program(*on_device(r.fixed), asked) for r in rows], np.ones(6)
    )
