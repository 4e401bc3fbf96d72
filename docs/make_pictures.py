"""Draw the README's pictures from its own examples: python docs/make_pictures.py"""

import matplotlib.pyplot as plt
import numpy as np
from run_examples import ROOT, code_of

from nsbundle import plot


def tank(left, right, names):
    rain = names["rain"]
    left.plot(names["readings"], ".", color="0.6", markersize=3, label="readings")
    left.plot(names["levels"](names["fit"](rain).x, rain), label="fitted level")
    left.set(xlabel="day", ylim=(-2, 12))
    left.legend(ncols=2)
    right.bar(np.arange(len(rain)), names["influence"], width=1, color="C1")
    right.set(xlabel="day", ylabel="∂ demand / ∂ rain")


def tuning(left, right, names):
    plot.loop_shape(names["design"], "u", frequencies=np.geomspace(0.05, 10, 300), ax=left)
    plot.step_response(names["design"], "r", "y", ax=right)


if __name__ == "__main__":
    names = {}
    exec(code_of(ROOT / "README.md"), names)
    for draw in (tank, tuning):
        figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
        draw(*axes, names)
        figure.savefig(ROOT / "docs" / "images" / f"{draw.__name__}.png", dpi=90)
