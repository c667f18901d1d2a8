"""The domain model's forest plot."""

from typing import Any

import numpy as np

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
