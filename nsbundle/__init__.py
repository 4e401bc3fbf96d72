"""Nonsmooth, nonconvex minimisation in JAX by the proximity-control bundle method."""

from ._driving.history import History
from ._driving.state import SolverState
from ._interop.optax_transform import OptaxState, as_optax
from ._interop.scipy_driver import scipy_method
from ._minimize import minimize
from ._multistart import Multistart, multistart
from ._objectives.blackbox import BlackBox
from ._objectives.curvature import Curvature
from ._objectives.interface import Evaluation, Objective
from ._objectives.kinks import pin_kinks
from ._objectives.sum_of_max import SumOfMax, hinge_loss, l1_norm, max_norm
from ._proximity_control import ProximityControl
from ._solution import Multipliers, Solution
from ._solver.certificate import Certificate
from ._solver.planes.curvature.interface import NoCurvature
from ._solver.planes.curvature.quasi_newton import QuasiNewton
from ._solver.state import Stats
from ._solver.status import Status

# isort: split
from . import control, plot, problems  # They use the names above.

__all__ = [
    "BlackBox",
    "Certificate",
    "Curvature",
    "Evaluation",
    "History",
    "Multipliers",
    "Multistart",
    "NoCurvature",
    "Objective",
    "OptaxState",
    "ProximityControl",
    "QuasiNewton",
    "Solution",
    "SolverState",
    "Stats",
    "Status",
    "SumOfMax",
    "as_optax",
    "control",
    "hinge_loss",
    "l1_norm",
    "max_norm",
    "minimize",
    "multistart",
    "pin_kinks",
    "plot",
    "problems",
    "scipy_method",
]
