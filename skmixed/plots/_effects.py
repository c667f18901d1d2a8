"""Each group's effects, in order of size."""

from typing import Any

import numpy as np

from skmixed._core.base import Estimator
from skmixed._core.protocols import view_of
from skmixed._formula.arguments import tail_probability
from skmixed.metrics._fitted import fitted_model
from skmixed.plots import _style as style

_MAX_NAMED = 50


def plot_effects(
    model: Any, factor: str | None = None, terms: Any = None, level: float = 0.95, ax: Any = None
) -> Any:
    """Draw one factor's group effects with their intervals, one panel for each term.

    Groups are sorted by the first panel's effect, and named if there are at most 50. A likelihood
    fit's intervals allow for the error in the coefficients, and a linear model's, which are
    Student's, also for that in the variances. The domain model keeps only the means of the
    persons' effects, so those have no intervals, though its sites' do.

    Parameters
    ----------
    model : fitted estimator
        Any model with `random_effects_`, or a search or pipeline that ends in one.
    factor : str, optional
        A key of `random_effects_`; by default the first.
    terms : str or list of str, optional
        Its columns; by default all.
    level : float, default=0.95
        The probability inside each interval.
    ax : matplotlib Axes or array of them, optional
        One for each panel, or a single one to divide; by default a new figure.

    Returns
    -------
    matplotlib Axes or ndarray of them
        The panel, or the panels.
    """
    tail = tail_probability(level)
    model = fitted_model(model, "plot_effects", Estimator, "a skmixed model")
    model = getattr(model, "outcome_model_", model)
    tables = model.random_effects_
    if not tables:
        raise ValueError("This model has no group effects. Add a term such as (1 | group).")
    factor = next(iter(tables)) if factor is None else factor
    if not isinstance(factor, str) or factor not in tables:
        raise ValueError(f"factor must be one of {list(tables)}; got {factor!r}.")
    table = tables[factor]
    names = style.chosen("terms", terms, list(table.columns))
    bounds = view_of(model).effect_bounds(factor, tail)
    order = np.argsort(-table[names[0]].to_numpy(), kind="stable")
    labels, rows, is_named = table.index[order], np.arange(len(table)), len(table) <= _MAX_NAMED
    height = 0.6 + (style.rows_height(labels, 0.2) if is_named else 3.0)
    margin = 0.085 * min(max(len(str(each)) for each in labels), 36) * is_named
    columns = style.n_columns(len(names), 4)
    drawn = style.panels(ax, len(names), columns, 2.9 + margin / columns, height)
    for i, (name, panel) in enumerate(zip(names, drawn, strict=True)):
        j = table.columns.get_loc(name)
        style.reference_line(panel, x=0)
        if bounds is not None:
            shade = {"color": style.BLUE} if is_named else {"color": style.PALE, "linewidth": 0.8}
            panel.hlines(rows, bounds[0, order, j], bounds[1, order, j], **shade)
        values = table.iloc[order, j].to_numpy()
        panel.plot(values, rows, "o", color=style.BLUE, markersize=4 if is_named else 1.5)
        is_first = i % columns == 0
        if is_named and is_first:
            style.label_rows(panel, labels)
        else:
            panel.set(yticks=[], ylim=(len(rows) - 0.3, -0.7))
        heading = factor if is_named else f"{factor} ({len(table):,}, in order)"
        style.label(panel, x=name, y=heading if is_first else None, width=30)
    return style.returned(drawn)
