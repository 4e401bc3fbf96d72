"""Standard test problems for nonsmooth minimisation, as plain JAX functions."""

from ._haarala import haarala
from ._luksan_vlcek import luksan_vlcek
from ._problem import Problem

__all__ = ["Problem", "haarala", "luksan_vlcek"]
