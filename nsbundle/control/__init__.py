"""Linear systems and their norms."""

from ._h2 import h2_norm
from ._norms import PeakGain, hinf_norm, peak_gain, spectral_abscissa
from ._system import StateSpace

__all__ = ["PeakGain", "StateSpace", "h2_norm", "hinf_norm", "peak_gain", "spectral_abscissa"]
