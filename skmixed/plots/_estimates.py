"""What each of a search's priors estimates."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed.model_selection import PriorSearchCV
from skmixed.model_selection._verdict import movements
from skmixed.plots import _style as style
from skmixed.plots._standings import label_rows, read_search, rows_height

_DEFAULT_PANELS, _MOST_COLUMNS = 3, 4
# How far beyond the intervals of the priors that tie an axis follows the others, in their span.
_REACH = 1.5


def plot_prior_estimates(search: PriorSearchCV, parameters: Any = None, ax: Any = None) -> Any:
    """Draw the estimates and 95% intervals under each prior, best first.

    Priors that are clearly worse are grey. An arrowhead stands for an estimate off the axis.

    Parameters
    ----------
    search : PriorSearchCV
        A fitted search.
    parameters : str or list of str, optional
        Rows of the summary. By default, the three that move most between the priors that tie.
    ax : matplotlib Axes, or one for each parameter, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes, or an array of them
        One for each parameter.
    """
    table, own = read_search(search, "plot_prior_estimates"), ax is None
    estimates, tied = search.estimates_, table.index[~table["trails"]]
    labels = list(estimates.index.unique("parameter"))
    if parameters is None:
        moved = movements(estimates, tied if len(tied) > 1 else table.index).index
        parameters = list(dict.fromkeys([*moved, *labels]))[:_DEFAULT_PANELS]
    parameters, names = style.chosen("parameters", parameters, labels), list(map(str, table.index))
    columns = style.n_columns(len(parameters), _MOST_COLUMNS)
    size = 2.4 + 3.0 / columns, 0.9 + rows_height(names)
    drawn = style.panels(ax, len(parameters), _MOST_COLUMNS, *size)
    for i, (panel, label) in enumerate(zip(drawn, parameters, strict=True)):
        rows = estimates.xs(label, level="parameter").reindex(table.index)
        _draw(panel, rows, table["trails"].to_numpy())
        label_rows(panel, names)
        if i % columns:
            panel.tick_params(labelleft=False)
        style.label(panel, x=label, width=30)
    if own and table["trails"].any():
        keys = [style.key(marker="o", color=each) for each in (style.BLUE, style.GREY)]
        style.legend(drawn, keys, ["best, or tied with it", "clearly worse"], own=True)
    return style.returned(drawn)


def _draw(ax: Any, rows: pd.DataFrame, trails: Any) -> None:
    estimate, at = rows["estimate"].to_numpy(), np.arange(len(rows))
    values = rows[["estimate", "lower", "upper"]].where(np.isfinite)
    core = (values[~trails] if values[~trails].notna().any(axis=None) else values).stack()
    low, high, span = core.min(), core.max(), core.max() - core.min()
    low = max(values.min(axis=None), low - _REACH * span) - 0.05 * span
    high = min(values.max(axis=None), high + _REACH * span) + 0.05 * span
    colours = np.where(trails, style.GREY, style.BLUE)
    ax.hlines(at, rows["lower"], rows["upper"], color=colours, linewidth=1.5)
    inside = (low <= estimate) & (estimate <= high)
    for marker, chosen in (("o", inside), ("<", estimate < low), (">", estimate > high)):
        x = estimate[chosen].clip(low, high)
        ax.scatter(x, at[chosen], 22, list(colours[chosen]), marker=marker, zorder=3, clip_on=False)
    if low < 0 < high:
        style.reference_line(ax, x=0)
    if span > 0:
        ax.set_xlim(low, high)
    ax.locator_params(axis="x", nbins=4)
