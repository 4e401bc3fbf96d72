"""Draw the README's pictures from its own examples: python docs/make_pictures.py"""

import matplotlib.pyplot as plt
import numpy as np
from run_examples import ROOT, code_of

from nsbundle import plot


def denoising(left, right, names):
    left.plot(names["noisy"], ".", color="0.7", markersize=3, label="noisy")
    left.plot(names["denoised"](4.0).x, label="denoised(4.0).x")
    left.legend()
    weights = np.linspace(0.8, 9, 41)
    errors, slopes = np.transpose([names["error_and_slope"](weight) for weight in weights])
    right.plot(weights, errors, label="error")
    ends = np.array([-0.5, 0.5])
    for k in range(2, len(weights), 9):
        label = "its slope, by jax.grad" if k == 2 else None
        right.plot(weights[k] + ends, errors[k] + slopes[k] * ends, "C1", lw=2.5, label=label)
    right.set(xlabel="weight")
    right.legend()


def tuning(left, right, names):
    plot.loop_shape(names["design"], "u", frequencies=np.geomspace(0.05, 10, 300), ax=left)
    plot.step_response(names["design"], "r", "y", ax=right)


if __name__ == "__main__":
    names = {}
    exec(code_of(ROOT / "README.md"), names)
    for draw in (denoising, tuning):
        figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
        draw(*axes, names)
        figure.savefig(ROOT / "docs" / "images" / f"{draw.__name__}.png", dpi=90)
