"""Measured responses: how they are taken in, and what is shown of a given controller."""

import control as ct
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._tuning.posing.task import Task
from nsbundle.control._tuning.verifying.examiner import Examiner

from ...helpers import slowly
from ..helpers import as_given, examined, pi, s, single_loop

W, DT = np.geomspace(0.01, 100, 400), 0.05
G = 1 / (s + 1) ** 3
TRACK = nc.Hinf("r", "e")


def measured(system, w=W, **options):
    w = w[w <= np.pi / system.dt] if system.dt else w
    points = np.exp(1j * w * system.dt) if system.dt else 1j * w
    return nc.Measured(w, system(points), dt=system.dt, **options)


def whole(loop):
    task = Task.of(loop, None, TRACK, 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    return Examiner.of(task, x).whole(0, task.models[0])


def test_order_zero_and_the_other_side_change_nothing():
    clean, order = measured(G), np.random.default_rng(0).permutation(2 * len(W) + 1)
    w = np.r_[-W, 0, W][order]
    messy = nc.Measured(w, np.where(w == 0, np.nan, G(1j * w)))
    np.testing.assert_array_equal(messy.frequencies, clean.frequencies)
    np.testing.assert_array_equal(messy.response, clean.response)
    spectrum = np.fft.fft(0.5 ** np.arange(64))
    folded = nc.Measured(2 * np.pi * np.arange(64) / 64 / DT, spectrum, dt=DT)
    np.testing.assert_array_equal(folded.response[:, 0, 0], spectrum[1:33])


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.Measured([1, 2, 2, 3, 4], [1, 2, 3, 4, 5]), "frequency 2 is repeated"),
        (lambda: nc.Measured([-1, 1, 2, 3, 4], [1j, 1j, 3, 4, 5]), "1 is repeated.*conjugate"),
        (lambda: nc.Measured([1, 2, 3, 4], [1, np.nan, 3, 4]), "NaN .* frequency 2"),
        (lambda: nc.Measured([1, np.nan, 3, 4], [1, 2, 3, 4]), "frequencies has a NaN"),
        (lambda: nc.Measured(W, np.ones(5)), r"400 frequencies.*shape \(5,\)"),
        (lambda: nc.Measured(1j * W, W), "must be real"),
        (lambda: nc.Measured([1, 2], [1, 2]), "at least 4"),
        (lambda: nc.Measured(W, W, integrators=-1), "integrators"),
        (lambda: nc.Loop({"y": (measured(G), "u")}, dt=DT), "'y' is continuous"),
        (lambda: nc.Plant(ct.frd(G, W), 1, 1), "part of a Loop"),
        (lambda: as_given(single_loop(pi(), measured(G)), nc.Poles(min_decay=1)), "Poles.*model"),
        (lambda: as_given(single_loop(pi(), ct.frd(G, W)), nc.StepPeak("r", "u")), "Peak.*model"),
        (lambda: as_given(single_loop(pi(), measured(G)), nc.Hinf(band=(200, 300))), "no measured"),
    ],
)
def test_mistakes_name_their_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


SQUARE = ct.ss(np.diag([-1.0, -3, -0.5]), [[1, 0.3], [-1, 2], [0, 1]], [[1, 0.5, 0], [0, 1, 1]], 0)
PLANTS = [
    (G, {}),
    (G * (1 - s), {}),
    (G / s, {"integrators": 1}),
    ((1 / s**2 - 0.3 / (s**2 + 0.4 * s + 25)) / (s / 30 + 1), {"integrators": 2}),
    (3 / (s - 1) / (s / 20 + 1), {"unstable_poles": 1}),
    (ct.c2d(G, DT), {}),
    (ct.c2d(ct.ss(G / s), DT), {"integrators": 1}),
    (SQUARE, {}),
    (SQUARE * ct.append(ct.ss(1 / s), ct.ss(1 / (s + 2))), {"integrators": 1}),
]


@pytest.mark.parametrize("plant, stated", [*PLANTS[3:5], *slowly(*PLANTS[:3], *PLANTS[5:])])
def test_the_count_is_that_of_the_poles_for_random_controllers(plant, stated):
    """Some are unstable, some resonate, and some have modes beyond the band."""
    rng, n, shown, stable = np.random.default_rng(0), plant.ninputs, 0, 0
    data = measured(plant, **stated)
    for _ in range(60):
        w, damping = 10 ** rng.uniform(-3, 3), rng.choice([0.7, 0.7, 0.7, 1e-4, -1e-4, -0.5])
        dynamics = ct.ss(
            (s / 10 ** rng.uniform(-1, 1) + 1) * w**2 / (s**2 + 2 * damping * w * s + w**2)
        )
        gains = 10 ** rng.uniform(-1, 0.5) * (np.eye(n) + 0.3 * rng.standard_normal((n, n)))
        K = gains * ct.append(*[ct.ss(0.5 + s / (s / 20 + 1)) + dynamics / 2] * n)
        K = ct.c2d(K, plant.dt, "tustin") if plant.dt else K
        poles = ct.feedback(ct.ss(plant) * K, np.eye(n)).poles()
        truly = abs(poles).max() < 1 if plant.dt else poles.real.max() < 0
        ours = whole(single_loop(nc.FixedOrder(K.nstates, A=K.A, B=K.B, C=K.C, D=K.D), data))
        assert truly or not ours.decays_at(0)
        shown, stable = shown + ours.decays_at(0), stable + truly
    assert stable >= 3 and shown >= stable / 2


def test_a_cancelled_unstable_mode_of_the_controller_is_counted():
    hidden = nc.FixedOrder(1, A=[[1e6]], B=[[0.0]], C=[[0.0]], D=[[1.0]])
    assert not whole(single_loop(hidden, measured(G))).decays_at(0)
    assert whole(single_loop(nc.Gain(1.0), measured(G))).decays_at(0)


def test_values_beside_a_model_and_a_delay_are_those_on_the_grid():
    jw, K = 1j * W, 1 + 0.3 / s
    loop = single_loop(pi(1, 0.3), measured(G), e="r - m", m=(nc.Delay(0.4, 5 / (s + 5)), "y"))
    S = 1 / (1 + K(jw) * G(jw) * np.exp(-0.4 * jw) * 5 / (jw + 5))
    for goal, expected in [
        (nc.Hinf("r", "e", weight=1 / s), abs(S / jw).max()),
        (nc.Hinf("r", "e", band=(2, 9)), abs(S[(W >= 2) & (W <= 9)]).max()),
        (nc.H2("u", "y"), (np.trapezoid(abs(S * G(jw)) ** 2, W) / np.pi) ** 0.5),
        (nc.Margins(at="u", gain_db=3), abs(S - 0.5).max()),
        (nc.LoopShape("u", 0.3), np.hypot(abs(0.3 / jw * S), abs(jw / 0.3 * (1 - S))).max()),
    ]:
        assert examined(loop, goal)[1].value == pytest.approx(expected, rel=1e-9)


def test_too_few_data_are_no_success_and_the_frequencies_are_named():
    def judged(plant, w, gain, **stated):
        return nc.tune(single_loop(gain, measured(plant, w, **stated)), goals=TRACK)

    ringing = 1 / (s + 1) * 400 / (s**2 + 0.04 * s + 400)
    assert ct.feedback(0.5 * ringing).poles().real.max() > 0
    coarse = judged(ringing, np.geomspace(0.01, 1000, 60), 0.5)
    assert not coarse.success and "more finely" in coarse.message
    low, high = coarse.message.split("between ")[1].split(" (")[0].split(" and ")
    assert 10 < float(low) < 20 < float(high) < 40
    narrow = judged(G, W[W < 1], 9.0)
    assert not narrow.success and "above 0.989" in narrow.message
    misstated = judged(G / s, W, -1e-4)
    assert not misstated.success and "below 0.01" in misstated.message
    overstated = judged(G, W, 1.0, integrators=2)
    assert not overstated.success and "integrators=" in overstated.message
    assert "by the Nyquist" in judged(G, W, 9.0).message and judged(G, W, 5.0).success


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("plant", [2 / ((5 * s - 1) * (s / 2 + 1)), 1 / (s**2 - 4)])
def test_an_unstable_pole_that_is_not_stated_is_found_in_the_data(plant, dt):
    plant = ct.c2d(plant, dt) if dt else plant
    data = ct.frd(plant, W)
    design = nc.tune(single_loop(-0.1, data), goals=TRACK)
    assert not design.success and "unstable_poles=" in design.message
    stated = nc.Measured(data, unstable_poles=1)
    assert stated.dt == dt
    assert "by the Nyquist" in nc.tune(single_loop(-0.1, stated), goals=TRACK).message


def test_a_phase_of_the_wrong_sign_is_found():
    design = nc.tune(single_loop(0.1, nc.Measured(W, G(-1j * W))), goals=TRACK)
    assert not design.success and "sign of the phase" in design.message


def test_stable_plants_show_no_lead_on_any_grid():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        w = np.geomspace(0.01, 300, int(10 ** rng.uniform(1, 3)))
        jw, (lag, zero, delay) = 1j * w, 10 ** rng.uniform(-2, 1, 3)
        response = (1 + rng.choice([-1, 1]) * zero * jw) / (lag * jw + 1) * np.exp(-delay * jw)
        for speed, damping in 10 ** rng.uniform([-1, -3], [2, -0.5], (rng.integers(5), 2)):
            response *= 1 + rng.normal() * speed**2 / (jw**2 + 2 * damping * speed * jw + speed**2)
        response *= 1 + rng.choice([0, 0.1]) * (rng.normal(size=(len(w), 2)) @ [1, 1j])
        assert nc.Measured(w, response)._filling.lead < np.pi / 2
