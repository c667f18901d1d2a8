"""Marginal means, their contrasts, and the mean response along a predictor."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats, spaced
from skmixed._formula.labels import Labels
from skmixed.inference import Estimates, marginal_means
from skmixed.inference._estimates import label_text
from skmixed.inference._means import as_names
from skmixed.inference._study import Study
from skmixed.plots import _style as style

_POINTS, _MOST_TICKS, _MARKERS = 80, 500, "os^Dv<>"
# Draws one series: its axes, its rows, its number, and how many series there are.
Painter = Callable[[Any, pd.DataFrame, int, int], None]


class _Layout:
    """A table whose first index level runs along an axis, the next by colour, the rest by panel."""

    def __init__(self, estimates: Any, level: float, caller: str) -> None:
        if not isinstance(estimates, Estimates):
            raise ValueError(
                f"{caller} draws a result of skmixed.inference, such as marginal_means(model, X, "
                f"'arm') or its contrast(); got a {type(estimates).__name__}."
            )
        table = estimates.summary(level).assign(null=estimates.nulls).reset_index(drop=True)
        self.keys = keys = estimates.index.to_frame(index=False)
        self.along, *self.split = keys.columns
        # Outcomes have their own units, and there are only so many colours.
        few = [n for n in self.split if n != "outcome" and keys[n].nunique() <= len(style.COLOURS)]
        self.colour = few[0] if few else None
        self.split = [name for name in self.split if name != self.colour]
        place, self.levels = pd.factorize(keys[self.along], use_na_sentinel=False)
        series, self.series = pd.factorize(self._named([self.colour] if few else []))
        panel, self.panels = pd.factorize(self._named(self.split))
        self.table = table.assign(place=place, series=series, panel=panel)

    def _named(self, names: list[Any]) -> pd.Series:
        rows = self.keys[names].to_numpy(object)
        texts = ((f"{n} = {label_text(v)}" for n, v in zip(names, r, strict=True)) for r in rows)
        return pd.Series(map(", ".join, texts))

    def draw(self, ax: Any, paint: Painter, width: float, height: float, **key: Any) -> list[Any]:
        """Paint each panel's series, and name them in a legend with `key`'s changes."""
        shrink = 1.0 if len(self.panels) == 1 else 0.7
        drawn = style.panels(ax, len(self.panels), 3, shrink * width, height)
        for (i, series), rows in self.table.groupby(["panel", "series"]):
            paint(drawn[i], rows, series, len(self.series))
        for panel, title in zip(drawn, self.panels, strict=True):
            style.label(panel, title=title or None)
        if self.colour is not None:
            keys = [style.key(**_look(i) | key) for i in range(len(self.series))]
            style.legend(drawn, keys, self.series, own=ax is None)
        return drawn

    def share(self, drawn: list[Any], axis: str) -> None:
        """Give the panels one range of estimates, unless they hold different outcomes."""
        if "outcome" not in self.split and len(drawn) > 1:
            ends = [getattr(panel, f"get_{axis}lim")() for panel in drawn]
            for panel in drawn:
                getattr(panel, f"set_{axis}lim")(np.min(ends), np.max(ends))


def _look(series: int) -> dict[str, Any]:
    return {"color": style.COLOURS[series], "marker": _MARKERS[series], "markersize": 5}


def _dodged(rows: pd.DataFrame, series: int, count: int) -> Floats:
    return rows["place"].to_numpy() + (series - (count - 1) / 2) * min(0.18, 0.7 / count)


def _bars(rows: pd.DataFrame, table: pd.DataFrame) -> tuple[Any, Any]:
    """Return the intervals' ends. An infinite one goes as far as any other."""
    values = table[["estimate", "lower", "upper"]].where(np.isfinite)
    low, high = values.min(axis=None), values.max(axis=None)
    return rows["lower"].clip(low, high), rows["upper"].clip(low, high)


def plot_means(means: Estimates, level: float = 0.95, *, ax: Any = None) -> Any:
    """Draw marginal means or trends with their intervals, as an interaction plot.

    The first column runs along the axis, the next has a colour for each level, and any others and
    the outcomes have panels. Overlapping intervals are no test: draw the contrasts for that.

    Parameters
    ----------
    means : Estimates
        From `skmixed.inference.marginal_means` or `marginal_trends`.
    level : float, default=0.95
        The confidence of the intervals.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panels.
    """
    layout = _Layout(means, level, "plot_means")

    def paint(panel: Any, rows: pd.DataFrame, series: int, count: int) -> None:
        x, look = _dodged(rows, series, count), _look(series)
        panel.vlines(x, *_bars(rows, layout.table), color=look["color"], linewidth=1.5)
        panel.plot(x, rows["estimate"], linewidth=0.8 * (count > 1), **look)

    names = [style.wrapped(label_text(each), 16) for each in layout.levels]
    longest = max(len(line) for name in names for line in name.split("\n"))
    width = float(np.clip(1 + len(names) * (0.09 * longest + 0.2), 5.6, 12))
    drawn = layout.draw(ax, paint, width, 3.4)
    is_crowded = len(names) * (0.09 * longest + 0.1) > width * (1 if len(drawn) == 1 else 0.7) - 0.8
    for panel in drawn:
        panel.set_xticks(range(len(names)), names, rotation=90 * is_crowded, **style.AS_TYPED)
        panel.set_xlim(-0.5, len(names) - 0.5)
        style.label(panel, x=layout.along, y=means.title)
    layout.share(drawn, "y")
    return style.returned(drawn)


def plot_contrasts(contrasts: Estimates, level: float = 0.95, *, ax: Any = None) -> Any:
    """Draw contrasts with their adjusted intervals, against no difference. Ratios get a log axis.

    Parameters
    ----------
    contrasts : Estimates
        From `Estimates.contrast`, `skmixed.inference.average_effects` or `hypothesis`.
    level : float, default=0.95
        The confidence, as in `Estimates.summary`.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The first `by` column has colours, and any others and the outcomes have panels.
    """
    layout = _Layout(contrasts, level, "plot_contrasts")

    def paint(panel: Any, rows: pd.DataFrame, series: int, count: int) -> None:
        y, look = _dodged(rows, series, count), _look(series)
        panel.hlines(y, *_bars(rows, layout.table), color=look["color"], linewidth=1.5)
        panel.plot(rows["estimate"], y, linestyle="", **look)

    names = list(map(label_text, layout.levels))
    height = 1.0 + style.rows_height(names, 0.16 + 0.12 * len(layout.series))
    drawn = layout.draw(ax, paint, 6.4, height)
    adjusted = (
        f", {contrasts.adjust.title().replace('Fdr', 'FDR')}-adjusted" if contrasts.adjust else ""
    )
    for panel, (_, rows) in zip(drawn, layout.table.groupby("panel"), strict=True):
        nulls = rows["null"].unique()
        if len(nulls) == 1 and np.isfinite(nulls[0]):
            style.reference_line(panel, x=nulls[0])
        if is_ratio := bool((nulls == 1).all()):
            panel.set_xscale("log")
        style.label_rows(panel, names)
        title = contrasts.title
        # The title lists both kinds if the outcomes differ.
        kinds, _, rest = title.partition(" of ")
        if own := [each for each in kinds.split(" or ") if ("ratios" in each) == is_ratio]:
            title = " or ".join(own) + f" of {rest}" * bool(rest)
        style.label(panel, x=f"{title} ({100 * level:g}% intervals{adjusted})", width=44)
    layout.share(drawn, "x")
    for panel in (each for each in drawn if each.get_xscale() == "log"):
        _plain_ratios(panel)
    return style.returned(drawn)


def _plain_ratios(ax: Any) -> None:
    """Label a log axis with a few plain numbers."""
    low, high = ax.get_xlim()
    if high / low < 6 and high < 6:
        ticks = [t for t in np.arange(1, 600) / 100 if low <= t <= high]
        steps = (s for s in (1, 2, 5, 10, 20, 25, 50) if len(ticks) / s <= 6)
        step = next(steps, 100)
        ticks = [t for t in ticks if round(100 * t) % step == 0]
    else:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
        ticks = list(np.outer(decades, [1, 2, 5] if high / low < 300 else [1]).ravel())
        ticks = [t for t in ticks if low <= t <= high]
        ticks = ticks[:: len(ticks) // 9 + 1]
    if len(ticks) > 1:
        ax.set_xticks(ticks, [f"{t:g}" for t in ticks])
        ax.minorticks_off()


def plot_predictions(
    model: Any,
    X: Any,
    variable: str,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    *,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the mean response along a numeric predictor, with pointwise confidence bands.

    The curves are marginal means: those of a group whose effects are 0, with other covariates at
    their means and other factors averaged over. Ticks on the axis mark the training values.

    Parameters
    ----------
    model : fitted estimator
        A mixed or dropout model, or a search or pipeline that ends in one.
    X : DataFrame or array
        The rows that it was fitted to.
    variable : str
        The numeric column. It runs over its training range, unless `at` gives its values.
    by : str or list of str, optional
        The first has a curve for each level. Any others, and the outcomes, have panels.
    at : dict, optional
        Values for some columns, such as those of a number in `by`.
    level : float, default=0.95
        The confidence of the bands.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.
    **options
        `y`, `sample_weight`, `weights`, `df` and `scale`, as in
        `skmixed.inference.marginal_means`. The scale is "response" by default.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panels.
    """
    study = Study(model, X, options.get("y"), options.get("sample_weight"), "plot_predictions")
    study.given.require([variable])
    if isinstance(values := study.given.values(variable), Labels):
        raise ValueError(
            f"{variable!r} is a factor, so it has no curve. Name it in by, or draw "
            f"plot_means(marginal_means(model, X, {variable!r}))."
        )
    seen = np.unique(np.concatenate([values[study.rows(j)] for j in study.outcomes()]))
    seen, options = seen[~np.isnan(seen)], {"scale": "response"} | options
    at = {variable: np.unique(np.linspace(seen[0], seen[-1], _POINTS)), **(at or {})}
    means = marginal_means(model, X, variable, as_names(by), at, **options)
    layout = _Layout(means, level, "plot_predictions")

    def paint(panel: Any, rows: pd.DataFrame, series: int, count: int) -> None:
        rows = rows.assign(x=layout.levels.take(rows["place"]).to_numpy(float)).sort_values("x")
        colour, ends = style.COLOURS[series], _bars(rows, layout.table)
        panel.fill_between(rows["x"], *ends, color=colour, alpha=0.18, linewidth=0)
        panel.plot(rows["x"], rows["estimate"], color=colour, linewidth=1.8)

    drawn = layout.draw(ax, paint, 6.0, 3.4, marker="")
    rug, parts = seen[spaced(len(seen), min(len(seen), _MOST_TICKS))], study.model.parts
    # On the response's scale, log(y) has been undone.
    is_undone = options["scale"] == "response"
    names = {p.name: p.left.variables[0] if is_undone and p.left else p.name for p in parts}
    name = means.title
    if is_undone and study.model.axis == "outcome":
        name = names[parts[0].name] if len(parts) == 1 else "mean response"
    for panel, title in zip(drawn, layout.panels, strict=True):
        for left, column in names.items():
            title = title.replace(f"outcome = {left}", f"outcome = {column}")
        place = {"transform": panel.get_xaxis_transform(), "scalex": False, "scaley": False}
        panel.plot(rug, np.full(len(rug), 0.012), "|", color=style.GREY, markersize=5, **place)
        style.label(panel, x=variable, y=name, title=title or None)
    layout.share(drawn, "y")
    return style.returned(drawn)
