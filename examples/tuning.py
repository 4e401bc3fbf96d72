"""Tune a PID for a third-order lag, with a hard goal on its margins.

python examples/tuning.py
"""

from scipy import signal

from nsbundle import control as nc

G = signal.lti([1], [1, 3, 3, 1])  # 1 / (s + 1)³
w1 = signal.lti([0.5, 0.5], [1, 0.005])  # Asks for a small error below 0.5 rad/s.
plant = nc.mixed_sensitivity(G, w1, w2=0.05)

design = nc.tune(plant, nc.PID(), [nc.Hinf(), nc.Margins(phase_deg=60)], progress=True)
print(design)
