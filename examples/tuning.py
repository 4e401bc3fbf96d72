"""Tune a PID for a third-order lag with dead time, with a hard goal on its margins.

python examples/tuning.py
"""

from scipy import signal

from nsbundle import control as nc

G = signal.lti([1], [1, 3, 3, 1])  # 1 / (s + 1)³
pid = nc.PID(tf=nc.Parameter(lower=0.1))
loop = nc.Loop({"e": "r - y", "u": (pid, "e"), "y": (nc.Delay(0.5, G), "u")})

# With the weight 1/s, the value is the time that the loop takes to follow.
tracking = nc.Hinf("r", "e", weight=signal.lti([1], [1, 0]), name="tracking")
print(nc.tune(loop, goals=[tracking, nc.Margins(at="u", phase_deg=60)], progress=True))
