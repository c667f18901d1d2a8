"""A sampler's draws: along the chains, and against their prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from skmixed._core.prior_draws import PriorDrawer
from skmixed._core.protocols import Posterior
from skmixed._core.tables import draws_array
from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.mixing import mixing
from skmixed._formula.messages import listing
from skmixed.metrics._fitted import fitted_sampler
from skmixed.plots import _style as style

_DEFAULT_PANELS = 12
_PRIOR_DRAWS = 200_000
_PRIOR_VALUES = 4_000_000
_BINS = 400


def plot_trace(model: Any, parameters: Any = None, ax: Any = None) -> Any:
    """Draw each chain's draws in order, one panel for each parameter.

    Chains that have mixed overlap in one level band.

    Parameters
    ----------
    model : fitted sampler
        A Bayesian model, or a search or pipeline that ends in one.
    parameters : str or list of str, optional
        Rows of the summary. By default all, or the 12 with the fewest effective draws.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panel, or the panels.
    """
    frame = fitted_sampler(model, "plot_trace").draws()
    if parameters is None:
        ess = mixing(draws_array(frame))[1]
        parameters = list(frame.columns[np.sort(np.argsort(ess, kind="stable")[:_DEFAULT_PANELS])])
    names = style.chosen("parameters", parameters, list(frame.columns))
    draws, drawn = draws_array(frame[names]), style.panels(ax, len(names), 2, 4.4, 1.9)
    for j, (name, panel) in enumerate(zip(names, drawn, strict=True)):
        for chain, values in enumerate(draws[..., j]):
            colour = style.COLOURS[chain % len(style.COLOURS)]
            panel.plot(values, color=colour, linewidth=0.5, alpha=0.7)
        panel.margins(x=0)
        style.label(panel, x="draw" if j >= len(names) - 2 else None, title=name, width=44)
    if ax is None and 1 < len(draws) <= len(style.COLOURS):
        keys = [style.key(color=colour) for colour in style.COLOURS[: len(draws)]]
        style.legend(drawn, keys, [f"chain {c}" for c in range(len(draws))], own=True)
    return style.returned(drawn)


def plot_prior_posterior(model: Any, parameters: Any = None, ax: Any = None) -> Any:
    """Draw the prior and posterior densities of any of the summary's rows.

    Both are true densities, shown over the posterior's range. So a weak prior lies low and flat,
    and a prior that shapes the answer rises or falls steeply under the posterior.

    Parameters
    ----------
    model : fitted sampler, or dict of them
        A Bayesian model, or a search or pipeline that ends in one. With
        ``{name: model}``, fits under several priors share each panel.
    parameters : str or list of str, optional
        Rows of the summary. By default the first 12 sds and correlations of the group effects, or
        without those the first 12 rows. The domain model's variances are drawn as sds.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panel, or the panels. An improper prior is not drawn. Where a shrinkage prior follows a
        residual sd whose own prior is improper, it is drawn at that sd's posterior.
    """
    given = dict(model) if isinstance(model, Mapping) else {None: model}
    if not 0 < len(given) <= len(style.COLOURS):
        raise ValueError(f"Pass from 1 to {len(style.COLOURS)} models; got {len(given)}.")
    models = [fitted_sampler(each, "plot_prior_posterior") for each in given.values()]
    shared = [name for name in models[0].draws() if all(name in each.draws() for each in models)]
    if not shared:
        raise ValueError("There is no parameter to draw that all of these models have.")
    spreads = models[0].spreads()
    if parameters is None:
        of_groups = [name for name in shared if name in spreads and spreads[name].is_of_groups]
        parameters = (of_groups or shared)[:_DEFAULT_PANELS]
    names = style.chosen("parameters", parameters, shared)
    drawn, priors = style.panels(ax, len(names)), [_prior_draws(each)[names] for each in models]
    for name, panel in zip(names, drawn, strict=True):
        kind = spreads[name].kind if name in spreads else None
        power = 0.5 if kind == "variance" else 1.0
        posteriors = [each.draws()[name].to_numpy() ** power for each in models]
        low, high = (-1.0, 1.0) if kind == "correlation" else _range(posteriors, kind is not None)
        is_count = kind is None and not any((each % 1).any() for each in posteriors)
        shape, marker = (_masses, "o") if is_count else (_density, None)
        if is_count:
            low, high = -0.5, max(each.max() for each in posteriors) + 1.5
            panel.xaxis.get_major_locator().set_params(integer=True)
        peaks, absent = [], []
        for i, (label, values) in enumerate(zip(given, posteriors, strict=True)):
            line = {"color": style.COLOURS[i], "marker": marker, "markersize": 4}
            x, density = shape(values, low, high)
            panel.plot(x, density, linewidth=1.8, **line)
            panel.fill_between(x, density, color=line["color"], alpha=0.12, linewidth=0)
            peaks.append(density.max())
            prior = priors[i][name].dropna().to_numpy() ** power
            if len(prior):
                panel.plot(*shape(prior, low, high), linewidth=1.3, linestyle="--", **line)
            else:
                absent.append(label)
        # One spike must not flatten the other posteriors.
        top = min(max(peaks), 4 * min(peaks))
        panel.set(xlim=(low, high), ylim=(0, top * (1.35 if absent else 1.1)), yticks=[])
        panel.spines["left"].set_visible(False)
        style.label(panel, x=name if power == 1 else f"square root of {name}")
        if absent:
            whose = "" if len(absent) == len(models) else f" for {listing(absent, 2)}"
            note = style.wrapped(f"prior not drawn{whose}: improper, or unknown", 44)
            panel.text(
                0.02, 0.98, note, transform=panel.transAxes, va="top", size=8, **style.AS_TYPED
            )
    ink = style.BLUE if len(models) == 1 else "0.3"
    keys = {"posterior": style.key(color=ink), "prior": style.key(color=ink, linestyle="--")}
    named = [] if None in given and len(given) == 1 else list(given)
    handles = [
        *keys.values(),
        *(style.key(color=c, linewidth=6) for c in style.COLOURS[: len(named)]),
    ]
    style.legend(drawn, handles, [*keys, *named], own=ax is None)
    return style.returned(drawn)


def _prior_draws(view: Posterior) -> pd.DataFrame:
    count = int(np.clip(_PRIOR_VALUES // view.draws().shape[1], 4000, _PRIOR_DRAWS))
    with np.errstate(all="ignore"):
        return view.prior_draws(PriorDrawer(count, np.random.default_rng(0), for_show=True))


def _range(samples: list[Floats], is_positive: bool) -> tuple[float, float]:
    """Return limits for draws. Positive ones start from zero, unless that would squeeze them."""
    ends = np.array(
        [np.quantile(each, [0.005, 0.99 if is_positive else 0.995]) for each in samples]
    )
    low, high = ends[:, 0].min(), ends[:, 1].max()
    margin = 0.25 * (high - low) or abs(high) or 1.0
    if not is_positive:
        return low - margin, high + margin
    return 0.0 if low < 0.5 * high else max(low - margin, 0.0), high + margin


def _masses(values: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Return the share of the draws at each whole number between the limits."""
    counts, edges = np.histogram(values, np.arange(low, high + 1))
    return edges[:-1] + 0.5, counts / len(values)


def _density(values: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Return a smoothed histogram between the limits; draws beyond them keep their share."""
    inside = values[(values >= low) & (values <= high)]
    counts, edges = np.histogram(inside, _BINS, (low, high))
    step, shares = edges[1] - edges[0], counts / len(values)
    if len(inside) < 2:
        return edges[:-1] + step / 2, shares / step

    def smooth(part: Floats, spread: float) -> Floats:
        width = 1.06 * spread * len(inside) ** -0.2 / step
        return ndimage.gaussian_filter1d(part, max(width, 0.7), mode="reflect")

    # A skewed density's peak is smoothed by its narrower side, and its thin tail more widely.
    wide = inside.std()
    narrow = min(wide, np.diff(np.quantile(inside, [0.25, 0.5, 0.75])).min() / 0.67)
    pilot = smooth(shares, narrow)
    peak = shares * pilot / (pilot + 0.03 * pilot.max())
    return edges[:-1] + step / 2, (smooth(peak, narrow) + smooth(shares - peak, wide)) / step
