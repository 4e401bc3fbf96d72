"""What `tune` finds wrong before anything is compiled."""

import re

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest

from nsbundle import control as nc

from ..helpers import PLANT, SISO, s


@pytest.mark.parametrize(
    "A, B, C, dt, words",
    [
        (np.diag([2, -1]), [0, 1], [1, 1], 0, "not stabilisable.* s = 2\\."),
        (np.diag([2, -1]), [1, 1], [0, 1], 0, "not detectable.* s = 2\\."),
        ([[0, 3, 0], [-3, 0, 0], [0, 0, 1]], [0, 0, 1], [1, 0, 1], 0, "reach.* 0 ± 3j\\."),
        (np.diag([-1.5, 0.5]), [0, 1], [1, 1], 0.1, "not stabilisable.* z = -1.5\\."),
        ([[1, 1], [0, 1]], [1, 0], [1, 0], 0, "not stabilisable.* s = 1\\."),
    ],
)
def test_hidden_unstable_modes_are_named(A, B, C, dt, words):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((len(B), len(B))))[0]
    B, C = np.column_stack([np.ones(len(B)), B]), np.vstack([np.ones(len(B)), C])
    design = nc.tune(nc.Plant(nc.StateSpace(Q @ A @ Q.T, Q @ B, C @ Q.T, dt=dt), 1, 1), nc.Gain())
    assert not design.success and design.gamma == np.inf and not design.runs
    assert re.search(words, design.message), design.message


class NoSystem(eqx.Module):
    k: np.ndarray

    def __call__(self):
        return self.k


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.Plant(PLANT.system, 5, 1), "n_meas is 5"),
        (lambda: nc.Plant(PLANT.system, 1, 0), "n_ctrl must be at least 1"),
        (lambda: PLANT.close(np.ones((2, 3))), r"shape \(3, 2\)"),
        (lambda: SISO.close(ct.tf(1, [1, 0], 0.1)), "dt=0.1"),
        (lambda: nc.mixed_sensitivity(1 / (s + 1), w2=np.ones((2, 2))), "w2 must be scalar"),
        (lambda: nc.tune(PLANT.system, nc.Gain()), "Expected Plant"),
        (lambda: nc.tune([PLANT, SISO], nc.Gain()), "for plant 1"),
        (lambda: nc.tune(nc.Plant(1 / (s + 1), 1, 1), nc.Gain()), "mixed_sensitivity"),
        (lambda: nc.tune(PLANT, nc.Gain), "The block must be"),
        (lambda: nc.tune(PLANT, NoSystem(np.ones(1))), "must give a StateSpace"),
        (lambda: nc.tune(PLANT, nc.Gain(np.ones((2, 3)))), r"K must have shape \(3, 2\)"),
        (lambda: nc.tune(PLANT, nc.FixedOrder(1, A=np.nan)), "A has a NaN"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(fixed=True))), "nothing to tune"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(2, upper=1))), "K is outside its bounds"),
        (lambda: nc.tune(PLANT, nc.Gain(nc.Parameter(lower=2, upper=1))), "admit no value"),
        (lambda: nc.tune(PLANT, nc.PID(np.eye(2))), r"kp must have shape \(3, 2\)"),
        (lambda: nc.tune(SISO, nc.PID(tf=0)), "tf.* must be positive"),
        (lambda: nc.tune(PLANT, nc.BlockDiagonal(nc.Gain(), nc.Gain())), "sizes="),
        (lambda: nc.tune(PLANT, nc.Gain(), []), "goals is empty"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf]), "Expected a goal"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf(outputs=2)]), "more outputs"),
        (lambda: nc.tune(PLANT, nc.Gain(), [nc.Hinf(plants=1)]), "numbered 0 to 0"),
        (lambda: nc.tune(SISO, nc.Gain(), [nc.H2()]), "feedthrough"),
        (lambda: nc.tune(SISO, nc.FixedOrder(1), [nc.H2()]), "H2 is infinite.*feedthrough"),
        (lambda: nc.tune(SISO, nc.Gain(), [nc.Hinf(bound=1)], target=1), "soft goals"),
        (lambda: nc.tune(SISO, nc.Gain(), starts=0), "starts must be at least 1"),
        (lambda: nc.tune(SISO, nc.Gain(), min_decay=-1), "min_decay"),
        (lambda: jax.jit(lambda k: nc.tune(SISO, nc.Gain(k)))(1.0), "HinfObjective"),
        (lambda: nc.Hinf(weight=1 / (s - 1)), "weight must be stable"),
        (lambda: nc.Hinf(bound=0), "bound must lie above 0"),
        (lambda: nc.Hinf(band=(2, 1)), "band"),
        (lambda: nc.Poles(), "Poles needs"),
        (lambda: nc.Poles(min_damping=2), "min_damping"),
        (lambda: nc.Margins(gain_db=6, at=0), "at must be"),
        (lambda: nc.Gain()(), "no value for K"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
