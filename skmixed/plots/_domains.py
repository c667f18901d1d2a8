"""The domain model's forest plot, and its check of the correlations."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.tables import draws_table
from skmixed._models.domains.design import EXPOSURE
from skmixed._models.domains.view import DomainView
from skmixed.metrics._fitted import fitted_view
from skmixed.plots import _style as style


def plot_domain_slopes(model: Any, ax: Any = None) -> Any:
    """Draw each outcome's pooled and separate slopes, grouped under their domain's slope.

    Bars are 95% intervals. The scale is the standardised one, after `flip`, on which outcomes
    can be compared; the model's `slopes_` has the original units.

    Parameters
    ----------
    model : DomainNestedRegressor
        A fitted model, or a search or pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    needs = "a DomainNestedRegressor"
    view = fitted_view(model, "plot_domain_slopes", DomainView, needs)
    spec, draws, own = view.spec, view.draws(), ax is None
    units = spec.slope_units()
    labels, headings, parameters = [], [], []
    rows, row = np.empty(len(units)), 0.0
    for d, name in enumerate(spec.domains.names):
        headings.append(row)
        parameters.append(f"domain_slope[{name}]")
        members = np.flatnonzero(spec.domains.codes == d)
        rows[members] = row + 1 + np.arange(len(members))
        row += len(members) + 1.6
        labels.append(str(name))
    if "overall_slope" in draws:
        headings.append(row)
        parameters.append("overall_slope")
        labels.append("overall")
    bottom = max(headings[-1], rows.max())

    columns = ["estimate", "lower", "upper"]
    summaries = draws_table(draws[parameters].to_numpy(), parameters)[columns].to_numpy()
    pooled, separate = view.standardised_slopes()

    flipped = [" (flipped)" * bool(unit < 0) for unit in units]
    labels += [name + mark for name, mark in zip(spec.outcomes, flipped, strict=True)]
    ax = style.axes(ax, 6.4, 1.4 + style.rows_height(labels, 0.24) * bottom / len(labels))
    style.reference_line(ax, x=0)
    handles = []
    for name, values, y, colour, marker in [
        ("domain", summaries, headings, "black", "D"),
        ("pooled", pooled, rows - 0.17, style.BLUE, "o"),
        ("separate", separate, rows + 0.17, style.VERMILION, "s"),
    ]:
        ax.hlines(y, values[:, 1], values[:, 2], color=colour, linewidth=1.3)
        face = "white" if marker == "s" else colour
        handles += ax.plot(values[:, 0], y, marker, color=colour, ms=4.5, mfc=face, label=name)
    style.label_rows(ax, labels, [*headings, *rows])
    for text in ax.get_yticklabels()[: len(headings)]:
        text.set_fontweight("bold")
    style.label(ax, x=f"sds of the outcome per sd of {spec.predictors[EXPOSURE]}", width=50)
    style.legend(ax, handles, [each.get_label() for each in handles], own=own)
    return ax


def draw_correlations(table: pd.DataFrame, outcomes: Any, ax: Any) -> Any:
    """Draw `predictive_check`'s table of correlations, with a panel for each domain."""
    table = table.reset_index()
    names = style.chosen("outcomes", outcomes, list(table["outcome"].unique()))
    table = table[table["outcome"].isin(names)]
    table = table.assign(row=table["outcome"].map(names.index))
    # A domain's first outcome may have no row for it, so its own rows set the order.
    domains = list(dict.fromkeys([*table.loc[table["own"], "domain"], *table["domain"]]))
    columns = style.n_columns(len(domains), 6)
    margin = 0.085 * min(max(map(len, names)), 36)
    height = 0.9 + style.rows_height(names, 0.2)
    drawn = style.panels(ax, len(domains), columns, 1.8 + margin / columns, height)
    ends = table[["observed", "lower", "upper"]].to_numpy()
    span = np.array([min(ends.min(), 0), ends.max()]) + np.array([-0.06, 0.06])
    marks = {
        "observed": {"marker": "o", "color": style.BLUE, "ms": 4},
        "flagged": {"marker": "s", "color": style.VERMILION, "mfc": "white", "ms": 5},
        "misplaced: belongs here": {"marker": "D", "color": style.VERMILION, "ms": 6},
    }
    for i, (domain, panel) in enumerate(zip(domains, drawn, strict=True)):
        part = table[[each == domain for each in table["domain"]]]
        for row in part.loc[part["own"], "row"]:
            panel.axhspan(row - 0.5, row + 0.5, color="0.93", linewidth=0, zorder=0)
        style.reference_line(panel, x=0)
        panel.hlines(part["row"], part["lower"], part["upper"], color=style.PALE, linewidth=5)
        kind = part["flagged"].astype(int) + part["misplaced"]
        for k, (label, mark) in enumerate(marks.items()):
            chosen = part[kind == k]
            panel.plot(chosen["observed"], chosen["row"], linestyle="", label=label, **mark)
        style.label_rows(panel, names)
        panel.tick_params(labelleft=i % columns == 0)
        panel.set_xlim(span)
        style.label(panel, x="correlation", title=f"with {domain}", width=20)
    keys = [style.key(linestyle="", **mark) for mark in marks.values()]
    keys += [style.key(color=style.PALE, linewidth=5), style.key(color="0.93", linewidth=10)]
    style.legend(drawn, keys, [*marks, "95% of simulated", "own domain"], own=ax is None)
    return style.returned(drawn)
