"""The measurement-error model's curves and its distribution of true values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmixed._formula.messages import listing
from skmixed._models.measurement_error.design.spec import GOLD
from skmixed._models.measurement_error.view import SplineView
from skmixed.metrics._fitted import fitted_view
from skmixed.plots import _style as style

# Lines differ in their dashes as well as their colours.
_DASHES = ("--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_COLUMNS = 2


def _fitted(model: Any) -> SplineView:
    return fitted_view(model, "This plot", SplineView, "a MeasurementErrorSplineRegressor")


def _chosen(view: SplineView, column: str | None) -> list[int]:
    golds = view.spec.names(GOLD)
    if column is not None and column not in golds:
        raise ValueError(f"column must be a me() column, {listing(golds)}; got {column!r}.")
    return [q for q, name in enumerate(golds) if column in (None, name)]


def _band(ax: Any, table: Any) -> tuple[Any, Any]:
    x, options = table.index.to_numpy(), {"color": style.BLUE, "zorder": 3}
    band = ax.fill_between(x, table["lower"], table["upper"], alpha=0.22, linewidth=0, **options)
    return band, ax.plot(x, table["estimate"], linewidth=1.8, **options)[0]


def plot_curve(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    compare: Mapping[str, Any] | None = None,
    naive: bool = True,
    column: str | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each left side's curve in the true value, at the covariates' training means.

    Parameters
    ----------
    model : MeasurementErrorSplineRegressor
        A fitted model, or a search or pipeline that ends in one.
    X, y : DataFrame or array, optional
        Rows as the model receives them. Each person's two means are drawn as a point, with the
        covariates' effects taken out. The gold standard's error scatters the points sideways, so
        they look flatter than the curve.
    compare : dict, optional
        ``{label: fitted model}``, such as the linear model, whose curves are drawn without bands.
    naive : bool, default=True
        Whether to draw the least-squares line that ignores the error.
    column : str, optional
        One ``me()`` column; by default each has a panel.
    level : float, default=0.95
        The probability inside the pointwise band.
    ax : matplotlib Axes or sequence of them, optional
        One for each panel; by default a new figure.

    Returns
    -------
    matplotlib Axes, or an array of them
        The panels.
    """
    view = _fitted(model)
    if compare is not None and not isinstance(compare, Mapping):
        raise ValueError("compare must be a dict of fitted models, as in {'linear': model}.")
    if X is None and y is not None:
        raise ValueError("y would be ignored without X. Pass both, or neither.")
    others = {name: _fitted(each) for name, each in (compare or {}).items()}
    chosen, curves = _chosen(view, column), view.model.curve(level=level)
    for name, other in others.items():
        lacking = {view.spec.parts[q].names for q in chosen} - {p.names for p in other.spec.parts}
        if lacking:
            gold, cheap = min(lacking)
            raise ValueError(f"compare[{name!r}] has no curve of {cheap!r} in me({gold}).")
    means = None if X is None else view.person_means(X, y, cheap=True)
    drawn = style.panels(ax, len(chosen), _COLUMNS, width=4.4, height=3.6)
    for panel, q in zip(drawn, chosen, strict=True):
        gold, cheap = view.spec.parts[q].names
        x = curves[gold].index.to_numpy()
        entries = [(_band(panel, curves[gold]), f"curve and {100 * level:g}% band")]
        for i, (name, other) in enumerate(others.items()):
            colour, dashes = style.COLOURS[1:-1][i % 5], _DASHES[i % len(_DASHES)]
            values = other.model.curve({gold: x})[gold]["estimate"]
            entries.append((panel.plot(x, values, color=colour, ls=dashes, zorder=4)[0], name))
        if naive:
            line = panel.plot(x, view.naive_line(q, x), color="black", ls=":", zorder=4)[0]
            entries.append((line, "naive"))
        if means is not None:
            points = panel.scatter(*means[:, q], s=9, color=style.GREY, alpha=0.6, linewidths=0)
            entries.append((points, "person means"))
        style.label(panel, x=f"{gold} (true value)", y=cheap)
    style.legend(drawn, *zip(*entries, strict=True), own=ax is None)
    return style.returned(drawn)


def plot_latent_density(
    model: Any,
    X: Any = None,
    *,
    at: Any = None,
    column: str | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the population density of each quantity's true values.

    Parameters
    ----------
    model : MeasurementErrorSplineRegressor
        A fitted model, or a search or pipeline that ends in one.
    X : DataFrame or array, optional
        Rows whose persons' mean gold standards are drawn as a histogram. Their error makes it
        wider than the density.
    at : dict or DataFrame, optional
        Values of the covariates in `latent`, such as ``{"sex": "F"}``. The default is the training
        persons'. It does not select among the rows of `X`.
    column : str, optional
        One ``me()`` column; by default each has a panel.
    level : float, default=0.95
        The probability inside the pointwise band.
    ax : matplotlib Axes or sequence of them, optional
        One for each panel; by default a new figure.

    Returns
    -------
    matplotlib Axes, or an array of them
        The panels.
    """
    view = _fitted(model)
    chosen, densities = _chosen(view, column), view.model.latent_density(level=level, at=at)
    means = None if X is None else view.person_means(X, None, cheap=False)[GOLD]
    drawn = style.panels(ax, len(chosen), _COLUMNS, width=4.4, height=3.0)
    for panel, q in zip(drawn, chosen, strict=True):
        gold = view.spec.names(GOLD)[q]
        entries = [(_band(panel, densities[gold]), f"true values, {100 * level:g}% band")]
        if means is not None:
            seen = means[q][~np.isnan(means[q])]
            bars = panel.hist(seen, bins="sqrt", density=True, color="0.82", edgecolor="white")[2]
            entries.append((bars[0], "measured person means"))
        panel.set_ylim(bottom=0)
        style.label(panel, x=gold, y="density")
    style.legend(drawn, *zip(*entries, strict=True), own=ax is None)
    return style.returned(drawn)
