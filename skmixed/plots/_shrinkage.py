"""The slopes that a shrinkage prior has left standing."""

from typing import Any

import numpy as np

from skmixed._core.protocols import view_of
from skmixed._formula.arguments import check_count, tail_probability
from skmixed._models.mixed.fitting import BayesianModel
from skmixed._models.mixed.results.shrinkage import shrunken_slopes
from skmixed.metrics._fitted import fitted_model
from skmixed.plots import _style as style


def plot_shrinkage(model: Any, n_largest: int = 20, level: float = 0.95, ax: Any = None) -> Any:
    """Draw the shrunken slopes, standardised and largest first, with their intervals.

    Points are posterior medians. A filled point's interval leaves out zero. The slopes that get no
    row of their own share the last one, under a band that holds all their intervals.

    Parameters
    ----------
    model : fitted estimator
        A mixed model with `Ridge`, `Horseshoe` or `R2D2` in its `coef_prior`, or a search or
        pipeline that ends in one.
    n_largest : int, default=20
        How many slopes get a row of their own.
    level : float, default=0.95
        The probability inside each interval.
    ax : matplotlib Axes or array of them, optional
        One for each outcome that has such a prior, or a single one to divide; by default a new
        figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panel, or the panels.
    """
    tail, count = tail_probability(level), check_count("n_largest", n_largest, 1)
    model = fitted_model(model, "plot_shrinkage", BayesianModel, "a Bayesian mixed model")
    view: Any = view_of(model)
    tables = shrunken_slopes(view.spec, view.fit, model.prior_["coef_prior"])
    if not tables:
        raise ValueError(
            "This model shrinks no slopes. Fit it with coef_prior=Horseshoe(), Ridge() or R2D2()."
        )
    longest = max(style.rows_height(each.columns[: count + 1], 0.2) for each in tables)
    drawn = style.panels(ax, len(tables), 3, 4.4, 0.7 + longest)
    for draws, panel in zip(tables, drawn, strict=True):
        order = np.argsort(-np.abs(draws.mean().to_numpy()), kind="stable")
        low, middle, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)[:, order]
        n = len(order) if len(order) == count + 1 else min(count, len(order))
        labels, rows = list(draws.columns[order[:n]]), np.arange(n)
        style.reference_line(panel, x=0)
        panel.hlines(rows, low[:n], high[:n], color=style.BLUE)
        faces = np.where(low * high > 0, style.BLUE, "white")[:n]
        panel.scatter(middle[:n], rows, 18, faces, edgecolors=style.BLUE, zorder=3)
        if rest := len(order) - n:
            panel.hlines(n, low[n:].min(), high[n:].max(), color=style.PALE, linewidth=7)
            panel.plot(middle[n:], np.full(rest, n), "|", color=style.BLUE, markersize=6)
            labels.append(f"{rest:,} others")
        style.label_rows(panel, labels)
        style.label(panel, x="slope per sd of its predictor")
    return style.returned(drawn)
