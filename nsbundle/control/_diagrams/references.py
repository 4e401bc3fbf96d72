"""Which input of a diagram is the reference for which output."""

import numpy as np

from .._systems.connect import response
from .diagram import Diagram

# The gains at rest are taken at this share of the plant's slowest speed, since it may integrate.
AT_REST = 1e-6


def is_reference(diagram: Diagram, source: int, output: int, slowest: float) -> bool:
    """Whether some signal is their difference at rest, or the blocks read the two apart.

    Noise that is added to the output has its sign, and a load reaches a block only through it.
    """
    if source in diagram.on_loops():
        return False
    signals = list(range(len(diagram.labels)))
    view = diagram.channel([source, output], signals, [output]).view(
        np.ones(len(diagram.times), int)
    )
    point = np.exp(AT_REST * slowest * diagram.dt) if diagram.dt else AT_REST * slowest
    asked, fed_back = response(view.plant.system, np.array([point]))[0, signals, :2].T
    measured = np.abs(np.abs(fed_back) - 1) < AT_REST**0.5
    errors = measured & (np.abs(asked + fed_back) < AT_REST**0.5)
    errors[output] = False  # The opened signal is read with all that the loop returns to it.
    read = diagram.controlled.inputs
    apart = np.any(measured[read]) and np.any((asked[read] != 0) & (fed_back[read] == 0))
    return bool(np.any(errors) or apart)
