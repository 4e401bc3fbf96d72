"""matplotlib, which is imported only when a picture is drawn."""

from typing import Any


def given_or_new(ax: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt  # pyright: ignore[reportMissingImports]
    except ImportError as error:
        raise ImportError("nsbundle.plot needs matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def legend(ax: Any, *others: Any) -> None:
    """One entry for each label, also of twin axes."""
    entries = {}
    for axes in (ax, *others):
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small")
