"""matplotlib, which is imported only when a picture is drawn."""

import math
from typing import Any

import numpy as np


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt  # pyright: ignore[reportMissingImports]
    except ImportError as error:
        raise ImportError("nsbundle.plot needs matplotlib: pip install matplotlib") from error
    return plt


def given_or_new(ax: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def panels(ax: Any, count: int, columns: int | None = None) -> Any:
    """An array of so many axes: those given, or those of a new figure."""
    if ax is not None:
        if len(axes := np.ravel(ax)) < count:
            raise ValueError(f"This picture has {count} panels, but ax has {len(axes)} axes.")
        return axes[:count]
    columns = columns or math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = max(4.2 * columns, 6.4), 3 * rows
    figure = _pyplot().figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def legend(ax: Any, *others: Any) -> None:
    """One entry for each label, also of twin axes."""
    entries = {}
    for axes in (ax, *others):
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small")
