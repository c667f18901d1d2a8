"""The ranking of priors, with its paired errors."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmixed._core.base import MAX_R_HAT
from skmixed.model_selection import PriorSearchCV
from skmixed.plots import _style as style


def plot_prior_comparison(search: PriorSearchCV, ax: Any = None) -> Any:
    """Draw how far each prior's held-out log density falls short of the best one's.

    The bars span one and two standard errors of that difference, paired by held-out group. A prior
    whose thin bar reaches zero cannot be told apart from the best.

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
    if not isinstance(search, PriorSearchCV):
        raise ValueError(
            f"plot_prior_comparison needs a fitted PriorSearchCV; got {type(search).__name__}."
        )
    check_is_fitted(search)
    table, own = search.comparison_, ax is None
    gap, error = table["elpd_diff"].to_numpy(), table["se_diff"].to_numpy()
    names = [
        f"{name}{' (not mixed)' * bool(r_hat > MAX_R_HAT)}{' (no finite score)' * (not finite)}"
        for name, r_hat, finite in zip(table.index, table["r_hat"], np.isfinite(gap), strict=True)
    ]
    ax = style.axes(ax, 7.2, 1.5 + style.rows_height(names, 0.4))
    rows = np.flatnonzero(np.isfinite(gap + error))
    rows = rows[rows > 0]
    style.reference_line(ax, x=0)
    handles = ax.plot(0, 0, "D", color=style.VERMILION)
    for reach, width in ((1, 4.0), (2, 1.3)):
        ends = gap[rows] - reach * error[rows], gap[rows] + reach * error[rows]
        handles.append(ax.hlines(rows, *ends, color=style.BLUE, linewidth=width))
    ax.plot(gap[rows], rows, "o", color=style.BLUE, markerfacecolor="white", markersize=7)
    style.label_rows(ax, names)
    ax.set_xlabel("held-out log density, less the best prior's")
    style.legend(ax, handles, ["best", "± 1 paired se", "± 2 paired se"], own=own)
    return ax
