"""From held-out log densities to a ranking, and the one rule for who is clearly worse."""

import numpy as np
import pandas as pd
from scipy import special

from skmixed._engine.arrays import Bools, Floats

# A lead under this is small, whatever its error: the advice of the loo package's authors.
SMALL_LEAD = 4.0


def ranking(pointwise: pd.DataFrame) -> pd.DataFrame:
    """Return `elpd, se, elpd_diff, se_diff, trails` for each column of log densities, best first.

    Rows are units. If their index has a level "by", it parts the units of several factors. Those
    share the data's rows, so their errors are added: a bound that holds under any correlation.
    """
    values, index = pointwise.to_numpy(dtype=float), pointwise.index
    is_parted = index.nlevels > 1 and "by" in index.names
    codes = pd.factorize(index.get_level_values("by"))[0] if is_parted else np.zeros(len(index))
    parts = [codes == code for code in np.unique(codes)]
    with np.errstate(invalid="ignore"):
        elpd = values.sum(axis=0)
        order = np.argsort(-elpd, kind="stable")
        losses = values[:, order[:1]] - values
        table = {
            "elpd": elpd,
            "se": _errors(values, parts).sum(axis=0),
            "elpd_diff": elpd - elpd[order[0]],
            "se_diff": _errors(losses, parts).sum(axis=0),
            # One heavy loss swells the error, and would shield the loser. A cap only favours it.
            "trails": _is_clear(losses, parts)
            | _is_clear(np.minimum(losses, SMALL_LEAD), parts)
            | (~np.isfinite(elpd) & np.isfinite(elpd[order[0]])),
        }
    return pd.DataFrame(table, pointwise.columns).iloc[order]


def _errors(values: Floats, parts: list[Bools]) -> Floats:
    """Return the standard error of each column's total, part by part."""
    return np.array([np.sqrt(part.sum() * values[part].var(axis=0, ddof=1)) for part in parts])


def _is_clear(losses: Floats, parts: list[Bools]) -> Bools:
    """Say which total losses are not small, and have a 95% t interval that excludes zero."""
    reach = special.stdtrit([part.sum() - 1 for part in parts], 0.975) @ _errors(losses, parts)
    total = losses.sum(axis=0)
    return (total >= SMALL_LEAD) & (total > reach)
