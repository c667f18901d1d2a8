"""Each outcome's correlation with each domain, in the data and in simulated data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.protocols import Predictive
from skmixed._engine.arrays import Bools, Floats
from skmixed._models.domains.checks import pairwise_correlations
from skmixed._models.domains.view import DomainView

CORRELATIONS = "correlations"


def is_across_outcomes(statistic: Any, by: str | None) -> bool:
    """Tell whether the statistic is the one that reads all the outcomes at once."""
    if not (isinstance(statistic, str) and statistic == CORRELATIONS):
        return False
    if by is not None:
        raise ValueError(f"statistic={CORRELATIONS!r} is taken over persons. Leave out by.")
    return True


def domain_correlations(
    view: Predictive, X: Any, observed: Floats, usable: Bools, batches: Iterable[Floats]
) -> tuple[pd.MultiIndex, Bools, Floats]:
    """Return the (outcome, domain) pairs, which are an outcome's own, and their correlations.

    The last has the observed values in its first row, and then one row for each simulated data set.
    """
    if not isinstance(view, DomainView):
        raise ValueError(
            f"statistic={CORRELATIONS!r} checks how outcomes are grouped in domains, so it needs a "
            f"DomainNestedRegressor; got a {type(view.model).__name__}."
        )
    spec = view.spec
    codes, signs = spec.domains.codes[spec.order], np.sign(spec.y_scale)[spec.order]
    member = np.eye(len(spec.domains.names))[codes]
    # Sites stay in the residuals of both sides: their fitted effects would favour the observed.
    centre = np.where(usable, view.model.predict(X, "marginal"), np.nan)
    scale = signs / np.abs(spec.y_scale)[spec.order]

    def statistic(values: Floats) -> Floats:
        correlations, counts = pairwise_correlations((values - centre) * scale)
        counts[np.isnan(correlations) | np.eye(len(codes), dtype=bool)] = 0.0
        with np.errstate(invalid="ignore"):
            return ((np.nan_to_num(correlations) * counts) @ member / (counts @ member)).ravel()

    found = [statistic(observed)]
    if not (defined := ~np.isnan(found[0])).any():
        raise ValueError("Correlations need at least three persons who share two outcomes.")
    for batch in batches:
        found += [statistic(batch[..., k]) for k in range(batch.shape[-1])]
    pairs = [(outcome, domain) for outcome in view.outcomes() for domain in spec.domains.names]
    index = pd.MultiIndex.from_tuples(pairs, names=["outcome", "domain"])
    return index[defined], member.ravel()[defined] > 0, np.array(found)[:, defined]


def with_verdicts(table: pd.DataFrame, own: Bools, values: Floats, level: float) -> pd.DataFrame:
    """Add the columns that allow for the number of rows, by the largest deviation in a data set."""
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    flagged = np.abs(z[0]) > np.quantile(np.abs(z[1:]).max(axis=1), level)
    by_outcome = table["observed"].groupby(level="outcome", sort=False)
    is_closest = table["observed"] == by_outcome.transform("max")
    return table.assign(
        own=own, flagged=flagged, misplaced=flagged & (z[0] > 0) & is_closest & ~own
    )
