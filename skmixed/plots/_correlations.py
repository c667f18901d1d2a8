"""Correlation coefficients with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._models.mixed.correlations import CorrelationMixin
from skmixed.metrics._fitted import fitted_model
from skmixed.plots import _style as style

_MARKERS = "osD^vPX"


def plot_correlations(
    model: Any,
    X: Any = None,
    by: Any = None,
    at: Any = None,
    level: float = 0.95,
    interval: str | None = None,
    *,
    factor: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw a mixed model's intra, inter and total correlations, each with its interval.

    Parameters
    ----------
    model : estimator
        A fitted mixed model, or a search or pipeline that ends in one.
    X, by, at, level, interval, factor : optional
        As in the model's `correlations`. `X` is as the model itself would receive it, after a
        pipeline's other steps. The levels of `by`, at most seven, are drawn side by side.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    model = fitted_model(model, "plot_correlations", CorrelationMixin, "a mixed model")
    table, own = model.correlations(X, by, at, level, interval, factor=factor), ax is None
    levels = [None] if by is None else list(table.index.unique(0))
    if len(levels) > len(_MARKERS):
        raise ValueError(
            f"{by!r} has {len(levels)} levels, and the plot can tell {len(_MARKERS)} apart. Pass "
            "the rows of fewer levels as X."
        )
    labels = table.index.unique(-1)
    # A gap sets each kind apart, and the overall coefficients from the pairs.
    kinds = pd.factorize(np.array([each[:6] if "(" in each else "" for each in labels]))[0]
    rows = np.arange(len(labels)) + 0.5 * kinds
    height = style.rows_height(labels, 0.16 + 0.14 * len(levels))
    ax = style.axes(ax, 7.0, 1.3 + height * (rows[-1] + 1) / len(labels))
    style.reference_line(ax, x=0)
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(levels), -1, 3)
    handles = []
    for i, (estimate, lower, upper) in enumerate(values.transpose(0, 2, 1)):
        y, colour = rows + 0.7 * ((i + 0.5) / len(levels) - 0.5), style.COLOURS[i]
        ax.hlines(y, lower, upper, color=colour, linewidth=1.5)
        handles += ax.plot(estimate, y, _MARKERS[i], color=colour, markersize=4.5)
    style.label_rows(ax, labels, rows)
    ax.set_xlim(min(values.min(), 0) - 0.04, max(values.max(), 1) + 0.04)
    ax.set_xlabel(f"correlation, with {100 * level:g}% interval")
    if by is not None:
        style.legend(ax, handles, [f"{table.index.names[0]} = {each}" for each in levels], own=own)
    return ax
