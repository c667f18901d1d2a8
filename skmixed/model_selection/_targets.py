"""The quantities whose true values a study knows, and a fit's estimates of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from skmixed._core import tables
from skmixed._engine.arrays import Floats
from skmixed._formula.messages import listing
from skmixed.model_selection._effects import StudyError

COLUMNS = ["estimate", "se", "lower", "upper"]


class UnknownLabelError(ValueError):
    """A label of `truth` that a fit lacks: mistyped, or a term that one data set could not fit."""


@dataclass(frozen=True)
class Targets:
    """True values by label, and the functions of `draws_` that define some of them."""

    truth: pd.Series
    functions: dict[str, Callable[[pd.DataFrame], Any]]
    level: float
    interval: str

    @classmethod
    def read(cls, truth: Any, level: float, interval: str) -> Self:
        """Check the user's `truth`."""
        values, functions = dict(truth) if isinstance(truth, Mapping | pd.Series) else {}, {}
        for label, value in values.items():
            if isinstance(value, tuple | list) and len(value) == 2 and callable(value[0]):
                functions[label], values[label] = value
        if not values or not all(isinstance(v, Real) and math.isfinite(v) for v in values.values()):
            raise ValueError(
                "truth must map labels of summary() or correlations() to finite numbers, as in "
                "{'sd(Intercept|group)': 1.0}, or names to (function of draws_, number); got "
                f"{truth!r}."
            )
        return cls(
            pd.Series(values, dtype=float).rename_axis("parameter"), functions, level, interval
        )

    def estimates(self, model: Any) -> Floats:
        """Return a row of `COLUMNS` for each label."""
        labels, options = list(self.truth.index), dict[str, Any](level=self.level)
        if hasattr(model, "draws_"):
            # The summary's diagnostics would cost more than the fit.
            options["interval"], known = self.interval, list(model.draws_.columns)
            draws = self.draws(model.draws_)
            parts = [tables.draws_table(draws.to_numpy(), draws.columns, **options)]
        else:
            summary = model.summary(**options)
            parts, known = [summary, _derived_rows(summary, labels)], list(summary.index)
        table = pd.concat([each[COLUMNS] for each in parts])
        others = [str(label) for label in labels if label not in table.index]
        is_correlation = any(label.startswith(("intra", "inter", "total")) for label in others)
        if is_correlation and hasattr(model, "correlations"):
            more = model.correlations(**options)
            table = pd.concat([table, more[~more.index.isin(table.index)]])
            known += list(more.index)
        if unknown := [label for label in labels if label not in table.index]:
            raise UnknownLabelError(
                f"truth names {listing(unknown)}, which the model does not report. Valid labels "
                f"are those of correlations(), if any, and {listing(known, 50)}. Any sd(...) may "
                "be written var(...), and any cor(...) cov(...)."
            )
        values = table.loc[labels, COLUMNS].to_numpy(dtype=float)
        if not np.isfinite(values[:, 0]).all():
            raise ValueError("An estimate is not finite.")
        return values

    def draws(self, draws: pd.DataFrame) -> pd.DataFrame:
        """Return the draws of those targets that follow from a model's `draws_`."""
        found, known = {}, list(draws.columns)
        for label in self.truth.index:
            if label in self.functions:
                found[label] = np.asarray(self.functions[label](draws.copy()), dtype=float)
                if found[label].shape != (len(draws),):
                    raise StudyError(
                        f"The function for {label!r} must return one number for each row of "
                        f"draws_, as in lambda draws: draws['a'] - draws['b']; got shape "
                        f"{found[label].shape}."
                    )
            elif factors := _factors(str(label), known):
                found[label] = draws[factors].to_numpy().prod(axis=1)
        return pd.DataFrame(found, draws.index, dtype=float)


def _factors(label: str, known: list[str]) -> list[str]:
    """Return the summary's rows whose product is this quantity; none if it is no such product."""
    if label in known:
        return [label]
    inner = label[4:-1]
    if label == f"var({inner})" and f"sd({inner})" in known:
        return [f"sd({inner})"] * 2
    if label != f"cov({inner})":
        return []
    pair, bar, group = inner.rpartition("|") if "|" in inner else (inner, "", "")
    # A term's own name may hold commas.
    for a, b in ((pair[:i], pair[i + 1 :]) for i, mark in enumerate(pair) if mark == ","):
        sds = [f"sd({term}{bar}{group})" for term in (a, b)]
        orders = [f"cor({terms}{bar}{group})" for terms in (f"{a},{b}", f"{b},{a}")]
        correlation = [each for each in orders if each in known]
        if set(sds) <= set(known) and (correlation or a == b):
            return sds + correlation
    return []


def _derived_rows(summary: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """Return a likelihood fit's variances, and its covariances, which have no interval."""
    rows = {}
    for label in labels:
        factors = _factors(str(label), list(summary.index))
        if len(factors) == 2:
            sd, se, lower, upper = summary.loc[factors[0], COLUMNS]
            rows[label] = [sd**2, 2 * sd * se, lower**2, upper**2]
        elif len(factors) == 3:
            rows[label] = [summary.loc[factors, "estimate"].prod(), np.nan, np.nan, np.nan]
    return pd.DataFrame(list(rows.values()), list(rows), COLUMNS, dtype=float)
