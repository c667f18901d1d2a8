"""The ranking of priors or of models, with its paired errors."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.base import MAX_R_HAT
from skmixed.model_selection import PriorSearchCV
from skmixed.plots import _style as style
from skmixed.plots._standings import gap_axis, label_rows, read_search, rows_height


def plot_prior_comparison(search: PriorSearchCV, ax: Any = None) -> Any:
    """Draw how far each prior's held-out log density falls short of the best one's.

    The bars span one and two standard errors of that difference, paired by held-out group. A prior
    that is clearly worse than the best is grey.

    Parameters
    ----------
    search : PriorSearchCV
        A fitted search.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    return _draw(read_search(search, "plot_prior_comparison"), "prior", ax)


def plot_comparison(comparison: Any, ax: Any = None) -> Any:
    """Draw how far each model's held-out log density falls short of the best one's.

    The bars span one and two standard errors of that difference, paired by unit.

    Parameters
    ----------
    comparison : DataFrame or PriorSearchCV
        The result of `skmixed.metrics.compare`, or a fitted search.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    if isinstance(comparison, PriorSearchCV):
        return plot_prior_comparison(comparison, ax)
    needed = {"elpd_diff", "se_diff", "r_hat"}
    if not isinstance(comparison, pd.DataFrame) or comparison.empty or needed - {*comparison}:
        raise ValueError(
            "plot_comparison needs the table from skmixed.metrics.compare, with its rows and "
            f"columns, or a fitted PriorSearchCV; got {type(comparison).__name__}."
        )
    return _draw(comparison.sort_values("elpd_diff", ascending=False, kind="stable"), "model", ax)


def _draw(table: pd.DataFrame, kind: str, ax: Any) -> Any:
    own = ax is None
    gap, error = table["elpd_diff"].to_numpy(), table["se_diff"].to_numpy()
    names = [
        f"{name}{' (not mixed)' * bool(r_hat > MAX_R_HAT)}{' (no finite score)' * (not finite)}"
        for name, r_hat, finite in zip(table.index, table["r_hat"], np.isfinite(gap), strict=True)
    ]
    if "n_flagged" in table:
        names = [
            a + f" ({n} flagged)" * bool(n) for a, n in zip(names, table["n_flagged"], strict=True)
        ]
    ax = style.axes(ax, 7.2, 1.5 + rows_height(names))
    rows = np.flatnonzero(np.isfinite(gap + error))
    rows = rows[(rows > 0) | (gap[rows] < 0)]
    style.reference_line(ax, x=0)
    handles = ax.plot(0 if gap[0] == 0 else np.nan, 0, "D", color=style.VERMILION)
    trails = np.asarray(table.get("trails", np.zeros(len(table))), dtype=bool)[rows]
    colours = list(np.where(trails, style.GREY, style.BLUE))
    for reach, width in ((1, 4.0), (2, 1.3)):
        ends = gap[rows] - reach * error[rows], gap[rows] + reach * error[rows]
        ax.hlines(rows, *ends, color=colours, linewidth=width)
        handles.append(style.key(color=style.BLUE, linewidth=width))
    for colour, chosen in ((style.BLUE, rows[~trails]), (style.GREY, rows[trails])):
        ax.plot(gap[chosen], chosen, "o", color=colour, markerfacecolor="white", markersize=6)
    labels = ["best", "± 1 paired se", "± 2 paired se"]
    if trails.any():
        handles.append(style.key(color=style.GREY, linewidth=4.0))
        labels.append("clearly worse")
    label_rows(ax, names)
    gap_axis(ax, "x", gap[rows].min(initial=0.0), kind)
    style.legend(ax, handles, labels, own=own)
    return ax
