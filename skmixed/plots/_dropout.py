"""Who stays in a study, how its arms would have fared, and how much that rests on dropout."""

from typing import Any

import numpy as np

from skmixed._formula.messages import listing
from skmixed._models.dropout.estimator import DoublyRobustRegressor
from skmixed.metrics._fitted import fitted_model, model_data
from skmixed.plots import _style as style

_MAX_NAMED = 16


def _fitted(model: Any, caller: str) -> DoublyRobustRegressor:
    return fitted_model(model, caller, DoublyRobustRegressor, "a DoublyRobustRegressor")


def _name_ticks(ax: Any, at: Any, labels: Any) -> None:
    """Label as many of these places as fit."""
    step = -(-len(at) // _MAX_NAMED)
    texts = [f"{v:.6g}" if isinstance(v, float) else style.wrapped(v, 22) for v in labels[::step]]
    is_crowded = len(texts) * max(map(len, texts)) > 56
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(at[::step], texts, **slant, **style.AS_TYPED)


def plot_dropout(model: Any, ax: Any = None) -> Any:
    """Draw how many subjects attend each visit, and how many of them never return.

    Parameters
    ----------
    model : DoublyRobustRegressor
        A fitted model, or a search or pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    model = _fitted(model, "plot_dropout")
    visits, own = model.visits_, ax is None
    present, leaving = visits["at_risk"].to_numpy(), visits["dropouts"].to_numpy()
    at, ax = np.arange(len(visits)), style.axes(ax, np.clip(0.6 * len(visits), 6.4, 10), 4.0)
    staying = ax.bar(at, present - leaving, color=style.BLUE)
    left = ax.bar(at, leaving, bottom=present - leaving, color=style.VERMILION)
    if len(visits) <= _MAX_NAMED:
        shares = [f"{k:,}\n({k / n:.0%})" * bool(k) for k, n in zip(leaving, present, strict=True)]
        ax.bar_label(left, shares, padding=2, fontsize="small")
    _name_ticks(ax, at, visits.index)
    ax.set_ylim(0, 1.14 * present[0])
    ax.yaxis.get_major_locator().set_params(integer=True)
    style.label(ax, x=visits.index.name, y="subjects who attend", width=60)
    style.legend(ax, [staying, left], ["stay or complete", "leave after this visit"], own=own)
    return ax


def plot_arms(
    model: Any, X: Any, ax: Any = None, *, by: str | None = None, level: float = 0.95
) -> Any:
    """Draw each arm's mean over the target visits, had nobody left.

    Parameters
    ----------
    model : DoublyRobustRegressor
        A model fitted with the arm in `target` and several visits in `target_visit`, or a search
        or pipeline that ends in one.
    X : DataFrame
        The subjects over whom the target's other covariates are averaged.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.
    by : str, optional
        The column that holds the arms, as in `DoublyRobustRegressor.arm_means`.
    level : float, default=0.95
        The coverage of each interval.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    fit = _fitted(model, "plot_arms")
    table = fit.arm_means(model_data(model, X, None, needs_response=False)[0], by, level)
    visits, has_arms = table.index.get_level_values(-1).unique(), table.index.nlevels > 1
    arms = dict(list(table.groupby(level=0, sort=False))) if has_arms else {None: table}
    if len(arms) > len(style.COLOURS):
        raise ValueError(
            f"{by!r} has {len(arms):,} values, and the plot can tell {len(style.COLOURS)} arms "
            "apart. Choose another column, or draw arm_means(X, by) yourself."
        )
    at = visits.to_numpy(float) if visits.dtype.kind in "iuf" else np.arange(float(len(visits)))
    gap = min(np.diff(at).min() / (2 * len(arms)), np.ptp(at) / 60) if len(at) > 1 else 0.1
    own, ax, lines = ax is None, style.axes(ax), []
    for i, (rows, colour, marker) in enumerate(
        zip(arms.values(), style.COLOURS, "osD^vPX", strict=False)
    ):
        x = at + gap * (i - (len(arms) - 1) / 2)
        lines += ax.plot(x, rows["estimate"].to_numpy(), color=colour, marker=marker, markersize=5)
        ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
    _name_ticks(ax, at, visits)
    if len(at) == 1:
        ax.set_xlim(at[0] - 1, at[0] + 1)
    style.label(ax, x=visits.name, y=f"estimated mean, {100 * level:g}% interval", width=60)
    if has_arms:
        style.legend(ax, lines, [f"{table.index.names[0]} = {arm}" for arm in arms], own=own)
    return ax


def plot_tipping_point(
    model: Any,
    X: Any,
    deltas: Any,
    y: Any = None,
    ax: Any = None,
    *,
    term: str | None = None,
    direction: str | None = None,
    level: float = 0.95,
) -> Any:
    """Draw an estimate and its interval as the missed outcomes are shifted.

    Parameters
    ----------
    model : DoublyRobustRegressor
        A fitted model, or a search or pipeline that ends in one.
    X : DataFrame
        The rows that it was fitted to.
    deltas : list of float or str
        As in `DoublyRobustRegressor.tipping_point`.
    y : array-like of shape (n_rows,), optional
        The outcome, if it was passed to `fit`.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.
    term : str, optional
        The summary's row to draw. By default the one that the deltas move by most standard
        errors, at the target visit that is listed last; the intercept only if it is alone.
    direction : str, optional
        The expression that numbers in `deltas` multiply, as in `tipping_point`.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    fit = _fitted(model, "plot_tipping_point")
    terms = fit.fixed_effects_.index.tolist()
    if term is not None and (not isinstance(term, str) or term not in terms):
        raise ValueError(f"term must be one of {listing(terms, 30)}; got {term!r}.")
    X, y = model_data(model, X, y)
    table = fit.tipping_point(X, deltas, y, direction=direction, level=level)
    if term is None:
        last = terms[-(len(terms) // np.size(fit.intercept_)) :]
        effects = [name for name in last if name.rpartition("~")[2] != "Intercept"] or last
        estimates, errors = (table[name].groupby(level="term") for name in ("estimate", "se"))
        moved = (estimates.max() - estimates.min()) / errors.max()
        term = str(moved[effects].fillna(0).idxmax())
    rows, own, ax = table.xs(term, level="term"), ax is None, style.axes(ax)
    point, unit = (
        table.attrs.get("tipping_point", {}).get(term, np.nan),
        table.attrs.get("direction"),
    )
    if unit is not None and len(rows) > 1:
        rows = rows.sort_index()
        at, look = rows.index.to_numpy(float), "-"
        band = ax.fill_between(at, rows["lower"], rows["upper"], color=style.PALE, alpha=0.6, lw=0)
    else:
        at, look = np.arange(len(rows)), "o"
        band = ax.vlines(at, rows["lower"], rows["upper"], color=style.PALE, linewidth=3)
        _name_ticks(ax, at, rows.index)
    handles = [*ax.plot(at, rows["estimate"].to_numpy(), look, color=style.BLUE), band]
    labels = ["estimate", f"{100 * level:g}% interval"]
    if look == "-" and np.isfinite(point):
        handles.append(ax.axvline(point, color=style.VERMILION, linestyle="--", linewidth=1.2))
        labels.append(f"tipping point, {point:.3g}")
    style.reference_line(ax, y=0)
    times = "" if unit in (None, "1") else f", in multiples of {unit}"
    style.label(ax, x=f"added to the missed outcomes{times}", y=term, width=70)
    style.legend(ax, handles, labels, own=own)
    return ax
