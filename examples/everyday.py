"""Four everyday designs: a load step, a digital loop, an actuator's limit and a gain schedule."""

import control as ct
import numpy as np

from nsbundle import control as nc

s = ct.tf("s")
PI = nc.PID(kd=nc.Parameter(fixed=True))

PROCESS, DEAD_TIME = 1 / (4 * s + 1), 1.0


def load_step():
    """The least absolute error after a load step, under a peak sensitivity of 1.6."""
    late = nc.Delay(DEAD_TIME, PROCESS)
    loop = nc.Loop({"e": "r - y", "u": (PI, "e"), "v": "u + d", "y": (late, "v")})
    return nc.tune(loop, goals=[nc.StepIntegral("d", "y"), nc.Hinf("r", "e", bound=1.6)])


# From the duty cycle to the output, for 12 V in, 10 µH, 100 µF with 10 mΩ, and a load of 1 Ω.
CONVERTER, PERIOD = 12 * (1e-6 * s + 1) / (1.01e-9 * s**2 + 1.1e-5 * s + 1), 2e-6


def buck_converter():
    """Sampled at 500 kHz, with half a period for computing. The weight asks for integral gain."""
    late, block = nc.Delay(PERIOD / 2, CONVERTER), nc.TransferFunction(2, 2)
    loop = nc.Loop({"e": "r - y", "duty": (block, "e"), "y": (late, "duty")}, dt=PERIOD)
    goals = [
        nc.Hinf("r", "e", weight=1e5 / s),
        nc.Margins(at="duty", gain_db=8, phase_deg=50),
        nc.StableController(),
    ]
    return nc.tune(loop, goals=goals)


MOTOR = 20 / s / (0.1 * s + 1) / (0.005 * s + 1)


def position_loop():
    """The quickest move of 1 rad for which the amplifier's 5 V are enough."""
    loop = nc.Loop({"e": "r - y", "u": (nc.LeadLag(), "e"), "y": (MOTOR, "u")})
    goals = [
        nc.StepIntegral("r", "y", kind="itae"),
        nc.StepPeak("r", "u", bound=5),
        nc.StepResponse("r", "y", overshoot=0.02, final_value=1),
    ]
    return nc.tune(loop, goals=goals)


TEMPERATURES = [330.0, 340.0, 350.0, 360.0, 370.0]


def reactor(T):
    """A stirred tank at the temperature T, from its coolant's. When hot, it is unstable."""
    rate = 7.2e10 * np.exp(-8750 / T)
    speeding = rate * 8750 / T**2 / (1 + rate)  # the reaction's change with T
    A = [[-1 - rate, -speeding], [209.2 * rate, -3.092 + 209.2 * speeding]]
    return nc.StateSpace(A, [0, 2.092], [0, 1])


def scheduled_reactor():
    def at(T):
        block = nc.Scheduled(PI, degree=2, T=T)
        return nc.Loop({"e": "r - y", "u": (block, "e"), "y": (nc.Delay(0.02, reactor(T)), "u")})

    goals = [nc.Hinf("r", "e", weight=1 / s), nc.Margins(at="u", phase_deg=35)]
    return nc.tune([at(T) for T in TEMPERATURES], goals=goals)


if __name__ == "__main__":
    for example in (load_step, buck_converter, position_loop, scheduled_reactor):
        print(example(), end="\n\n")
