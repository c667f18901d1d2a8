"""The summary tables of every model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import check_option, tail_probability
from skmixed._formula.messages import listing, warn

_AXES = {"chain_axis": 0, "draw_axis": 1}
# By default, pandas cuts a row's label short from this length on.
_LONG_LABEL = 50


class _WideTable(pd.DataFrame):
    """A frame that prints its labels and its columns in full."""

    @property
    def _constructor(self) -> Any:
        return _WideTable

    def __repr__(self) -> str:
        options = "display.max_colwidth", None, "display.max_columns", None
        with pd.option_context(*options, "display.expand_frame_repr", False):
            return super().__repr__()

    def __reduce__(self) -> Any:
        # A saved table must open without this class.
        return pd.DataFrame, (pd.DataFrame(self),)


def with_whole_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Return a summary that `print` does not cut short: a label's end may tell it from others."""
    is_long = any(len(str(label)) >= _LONG_LABEL for label in table.index)
    return _WideTable(table) if is_long else table


def draws_frame(draws: Floats, labels: Sequence[str]) -> pd.DataFrame:
    """Label draws of shape (chains, draws, parameters)."""
    n_chains, n_draws, _ = draws.shape
    index = pd.MultiIndex(
        levels=[pd.RangeIndex(n_chains), pd.RangeIndex(n_draws)],
        codes=np.divmod(np.arange(n_chains * n_draws), n_draws),
        names=["chain", "draw"],
        verify_integrity=False,
    )
    # Column by column, as a loaded model's are, so that sums round alike before and after saving.
    values = np.asfortranarray(draws.reshape(n_chains * n_draws, -1))
    return pd.DataFrame(values, index=index, columns=list(labels))


def draws_array(frame: pd.DataFrame) -> Floats:
    """Undo `draws_frame`."""
    return frame.to_numpy(dtype=float).reshape(*frame.index.levshape, -1)


def draws_table(
    draws: Floats, index: Any, level: float = 0.95, interval: str = "equal"
) -> pd.DataFrame:
    """Return the mean, sd and interval of pooled draws of shape (draws, quantities)."""
    tail = tail_probability(level)
    check_option("interval", interval, ("equal", "hdi"))
    if interval == "hdi":
        from arviz_stats.base import array_stats

        lower, upper = array_stats.hdi(draws, level, axis=0).T
    else:
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    se = draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan
    columns = {"estimate": draws.mean(axis=0), "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def posterior_table(frame: pd.DataFrame, level: float, interval: str) -> pd.DataFrame:
    """Summarise labelled draws, with their Monte Carlo diagnostics."""
    from arviz_stats.base import array_stats as stats

    table = draws_table(frame.to_numpy(dtype=float), frame.columns, level, interval)
    # A correlation can be as skewed, but it is bounded.
    can_have_tail = (frame.nunique() > 100) & ~frame.columns.str.startswith("cor(")
    swamped = frame.columns[can_have_tail & ((frame < table["estimate"]).mean() > 0.95)]
    if len(swamped):
        warn(
            f"The posterior of {listing(swamped)} has so long a tail that its mean and sd say "
            "little, and may be infinite. Report its interval, or its median in draws_."
        )
    # arviz-stats takes a range below 1e-15 for a constant, so give it unit-free draws.
    scale = table["se"].where(table["se"] > 0, 1.0).to_numpy()
    draws = (draws_array(frame) - table["estimate"].to_numpy()) / scale
    half = draws.shape[1] // 2
    # A lone chain is compared with itself, half against half.
    several = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, draws.shape[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        table["mcse"] = stats.mcse(draws, method="mean", **_AXES) * scale
        table["ess_bulk"] = stats.ess(draws, method="bulk", **_AXES)
        table["ess_tail"] = stats.ess(draws, method="tail", prob=(0.05, 0.95), **_AXES)
        table["r_hat"] = stats.rhat(several, **_AXES)
    return with_whole_labels(table)


def wald_table(
    estimate: Floats, se: Floats, index: Any, level: float = 0.95, df: Floats | None = None
) -> pd.DataFrame:
    """Return Wald intervals and two-sided p-values: normal, or Student's given `df`."""
    tail = tail_probability(level)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = -np.abs(estimate / se)
    if df is None:
        reach, p_value = -special.ndtri(tail) * se, 2 * special.ndtr(statistic)
    else:
        reach, p_value = -special.stdtrit(df, tail) * se, 2 * special.stdtr(df, statistic)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    if df is not None:
        columns["df"] = df
    return pd.DataFrame(columns | {"p_value": p_value}, index=index)


def exponentiated(table: pd.DataFrame, rows: Sequence[str]) -> pd.DataFrame:
    """Return a Wald table with some rows exponentiated, their errors by the delta method."""
    table, columns = table.copy(), ["estimate", "lower", "upper"]
    with np.errstate(over="ignore"):
        table.loc[rows, columns] = np.exp(table.loc[rows, columns])
    table.loc[rows, "se"] *= table.loc[rows, "estimate"]
    return table
