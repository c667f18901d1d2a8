"""What the plots of a search share: its table, its rows, and the axis of its scores."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed.metrics._ranking import SMALL_LEAD, ranking
from skmixed.model_selection import PriorSearchCV
from skmixed.plots import _style as style

_MANY_ROWS = 12


def read_search(search: Any, caller: str) -> pd.DataFrame:
    """Return a fitted search's `comparison_`, with the `trails` that one saved by 0.1.0 lacks."""
    if not isinstance(search, PriorSearchCV):
        raise ValueError(f"{caller} needs a fitted PriorSearchCV; got {type(search).__name__}.")
    check_is_fitted(search)
    if "trails" in search.comparison_:
        return search.comparison_
    return search.comparison_.assign(trails=ranking(search.pointwise_)["trails"])


def rows_height(names: list[str]) -> float:
    """Return the inches that the candidates' rows need."""
    return style.rows_height(names, 0.4) if len(names) <= _MANY_ROWS else 0.18 * len(names)


def label_rows(ax: Any, names: list[str]) -> None:
    """Name the candidates' rows. Many get one small line each."""
    style.label_rows(ax, names)
    if len(names) > _MANY_ROWS:
        lines = [name if len(name) <= 60 else f"{name[:25]}…{name[-34:]}" for name in names]
        ax.set_yticks(range(len(names)), lines, fontsize="small", **style.AS_TYPED)


def gap_axis(ax: Any, which: str, lowest: float, kind: str = "prior") -> None:
    """Label an axis of gaps from the best. Huge gaps are compressed, so that small ones show."""
    label = f"held-out log density, less the best {kind}'s"
    if lowest < -25 * SMALL_LEAD:
        getattr(ax, f"set_{which}scale")("symlog", linthresh=SMALL_LEAD, linscale=1.0)
        decades = 10.0 ** np.arange(1, np.log10(-lowest) + 0.3)
        ticks = [0, -SMALL_LEAD, *-decades[:: 1 + len(decades) // 5]]
        getattr(ax, f"set_{which}ticks")(
            ticks, [f"{t:g}".replace("-", "\N{MINUS SIGN}") for t in ticks]
        )
        getattr(ax, f"set_{which}ticks")([], minor=True)
        label += f"\n(logarithmic beyond {SMALL_LEAD:g})"
    getattr(ax, f"set_{which}label")(label)
