"""Who stays in a study, visit by visit."""

from typing import Any

import numpy as np

from skmixed._models.dropout.estimator import DoublyRobustRegressor
from skmixed.metrics._fitted import fitted_model
from skmixed.plots import _style as style

_MAX_NAMED = 16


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
    model = fitted_model(model, "plot_dropout", DoublyRobustRegressor, "a DoublyRobustRegressor")
    visits, own = model.visits_, ax is None
    present, leaving = visits["at_risk"].to_numpy(), visits["dropouts"].to_numpy()
    at, ax = np.arange(len(visits)), style.axes(ax, np.clip(0.6 * len(visits), 6.4, 10), 4.0)
    staying = ax.bar(at, present - leaving, color=style.BLUE)
    left = ax.bar(at, leaving, bottom=present - leaving, color=style.VERMILION)
    if len(visits) <= _MAX_NAMED:
        shares = [f"{k:,}\n({k / n:.0%})" * bool(k) for k, n in zip(leaving, present, strict=True)]
        ax.bar_label(left, shares, padding=2, fontsize="small")
    named = at[:: -(-len(at) // _MAX_NAMED)]
    texts = [
        f"{v:.6g}" if isinstance(v, float) else style.wrapped(v, 22) for v in visits.index[named]
    ]
    is_crowded = len(texts) * max(map(len, texts)) > 56
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(named, texts, **slant, **style.AS_TYPED)
    ax.set_ylim(0, 1.14 * present[0])
    ax.yaxis.get_major_locator().set_params(integer=True)
    style.label(ax, x=visits.index.name, y="subjects who attend", width=60)
    style.legend(ax, [staying, left], ["stay or complete", "leave after this visit"], own=own)
    return ax
