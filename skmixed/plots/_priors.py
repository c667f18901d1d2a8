"""What the priors imply before a fit, and how much they matter after it."""

from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed.diagnostics._prior_predictive import simulate
from skmixed.diagnostics._sensitivity import THRESHOLD, prior_sensitivity
from skmixed.plots import _style as style

_DEFAULT_PANELS = 12
_DEFAULT_ROWS = 30
_SHARES = np.linspace(0, 1, 201)


def plot_prior_predictive(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    outcomes: Any = None,
    sample_weight: Any = None,
    n_samples: int = 100,
    random_state: Any = 0,
    ax: Any = None,
) -> Any:
    """Draw data sets simulated from the prior, beside the observed one if there is one.

    Each is a cumulative distribution, which stays readable however wide the prior is. Where the
    simulations span orders of magnitude, the axis is logarithmic away from zero. For an outcome of
    zeros and ones, a histogram shows each data set's share of ones.

    Parameters
    ----------
    estimator, X, y, sample_weight
        As in `skmixed.diagnostics.prior_predictive`. No fit is needed.
    outcomes : str or list of str, optional
        The outcomes to draw; by default the first 12.
    n_samples : int, default=100
        The number of simulated data sets.
    random_state : int, Generator or RandomState, default=0
        The seed.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        A panel for each outcome.
    """
    caller = "plot_prior_predictive"
    found = simulate(estimator, X, y, sample_weight, n_samples, random_state, caller)
    given = found.outcomes[:_DEFAULT_PANELS] if outcomes is None else outcomes
    names = style.chosen("outcomes", given, found.outcomes)
    drawn, has_data = style.panels(ax, len(names), height=2.7 if len(names) > 1 else 3.4), False
    for name, panel in zip(names, drawn, strict=True):
        j = found.outcomes.index(name)
        rows = ~np.isnan(found.y[:, j]).all(axis=1)
        seen = rows & ~np.isnan(found.observed[:, j])
        simulated, observed = found.y[seen if seen.any() else rows, j], found.observed[seen, j]
        has_data |= bool(seen.any())
        if all(np.isin(each, (0, 1)).all() for each in (simulated, observed)):
            _shares(panel, simulated, observed)
            style.label(panel, x=f"share of events in {name}", y="data sets")
        else:
            _distributions(panel, simulated, observed)
            style.label(panel, x=name, y="share of rows below")
    keys = {"simulated from the prior": style.key(color=style.PALE, linewidth=4)}
    if has_data:
        keys["observed"] = style.key(color=style.VERMILION, linewidth=2)
    style.legend(drawn, list(keys.values()), keys, own=ax is None)
    return style.returned(drawn)


def _shares(ax: Any, simulated: Floats, observed: Floats) -> None:
    ax.hist(simulated.mean(axis=0), np.linspace(0, 1, 21), color=style.PALE)
    if len(observed):
        ax.axvline(observed.mean(), color=style.VERMILION, linewidth=2)
    ax.set_xlim(0, 1)


def _distributions(ax: Any, simulated: Floats, observed: Floats) -> None:
    simulated = np.nan_to_num(simulated, nan=np.inf).clip(-1e100, 1e100)
    curves = np.quantile(simulated, _SHARES, axis=0, method="nearest")
    # A few wild data sets would squeeze the rest.
    low, high = np.quantile(curves[2], 0.05), np.quantile(curves[-3], 0.95)
    low, high = observed.min(initial=low), observed.max(initial=high)
    typical = np.abs(observed if observed.any() else curves)
    typical = np.median(typical[typical > 0])
    if max(-low, high) > 100 * typical:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
        ax.xaxis.get_major_locator().set_params(numticks=7)
    ax.plot(curves, _SHARES, color=style.BLUE, linewidth=0.7, alpha=0.25)
    if len(observed):
        own = np.quantile(observed, _SHARES, method="nearest")
        ax.plot(own, _SHARES, color=style.VERMILION, linewidth=2)
    scale = ax.xaxis.get_transform()
    ends = scale.transform(np.array([low, high]))
    margin = np.array([-1, 1]) * (0.03 * np.ptp(ends) or 1.0)
    ax.set(xlim=scale.inverted().transform(ends + margin), ylim=(0, 1))


def plot_prior_sensitivity(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    parameters: Any = None,
    sample_weight: Any = None,
    ax: Any = None,
) -> Any:
    """Draw each parameter's sensitivity to the prior and to the likelihood.

    A dot beyond the threshold's line means that the prior matters to that parameter. The scale is
    that of square roots, so that small values stay apart.

    Parameters
    ----------
    model, X, y, sample_weight
        As in `skmixed.diagnostics.prior_sensitivity`.
    parameters : str or list of str, optional
        Rows of the summary. By default all, or the 30 to which the prior matters most.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    table = prior_sensitivity(model, X, y, sample_weight=sample_weight)
    if parameters is None:
        most = np.argsort(-table["prior"].to_numpy(), kind="stable")[:_DEFAULT_ROWS]
        parameters = list(table.index[np.sort(most)])
    table = table.loc[style.chosen("parameters", parameters, list(table.index))]
    ax, at = style.axes(ax, 6.4, 1.4 + style.rows_height(table.index)), np.arange(len(table))
    ax.hlines(at, table["prior"], table["likelihood"], color="0.85", zorder=1)
    dots = {"marker": "o", "linestyle": "none", "clip_on": False}
    handles = [
        *ax.plot(table["prior"], at, color=style.VERMILION, zorder=3, **dots),
        *ax.plot(table["likelihood"], at, color=style.BLUE, markerfacecolor="white", **dots),
        ax.axvline(THRESHOLD, color=style.GREY, linewidth=0.8, zorder=0),
    ]
    top = 1.1 * np.nanmax([*table["prior"], *table["likelihood"], 2 * THRESHOLD])
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ticks = [t for t in (0, 0.01, THRESHOLD, 0.1, 0.2, 0.5, 1, 2, 5, 10) if t == 0 or t > top / 150]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlim(0, top)
    style.label_rows(ax, table.index)
    style.label(ax, x="sensitivity to power-scaling")
    style.legend(ax, handles, ["prior", "likelihood", "threshold"])
    return ax
