"""From a study's fits to the table that it returns."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmixed._engine.arrays import Floats
from skmixed.model_selection._parallel import Notice
from skmixed.model_selection._targets import COLUMNS


@dataclass
class Fit:
    """One prior on one data set: a row of `COLUMNS` for each parameter, or an error."""

    values: Floats | None = None
    loss: float | None = None
    error: str | None = None
    notices: list[Notice] = field(default_factory=list)
    reused: bool = False

    @property
    def has_converged(self) -> bool:
        """Whether it neither failed nor warned of its convergence."""
        warned = any(issubclass(kind, ConvergenceWarning) for kind, _ in self.notices)
        return self.error is None and not warned


class _Replicates(pd.DataFrame):
    """A frame that can sit in `attrs`, which pandas compares to join or print tables."""

    def __eq__(self, other: object) -> Any:
        return self.equals(other) if isinstance(other, _Replicates) else super().__eq__(other)


class _Attrs(dict[str, Any]):
    """`attrs` that keep the replicates out of derived tables, and out of a Parquet file's JSON."""

    def items(self) -> Any:
        return {key: self[key] for key in self if key != "replicates"}.items()

    def __deepcopy__(self, memo: Any) -> dict[str, Any]:
        return copy.deepcopy(dict(self.items()), memo)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


class _Study(pd.DataFrame):
    """A table whose `attrs` stay `_Attrs`, also through a pickle. Derived tables are plain."""

    @property
    def attrs(self) -> _Attrs:
        return self.__dict__.setdefault("_study_attrs", _Attrs())

    @attrs.setter
    def attrs(self, value: Any) -> None:
        self.__dict__["_study_attrs"] = _Attrs(value)


def study_table(fits: dict[Any, Sequence[Fit]], truth: pd.Series) -> pd.DataFrame:
    """Average each prior's replicates, and attach them and their failures."""
    names = pd.Index(list(fits), name="prior", tupleize_cols=False)
    table = _Study(pd.concat([_summarise(each, truth) for each in fits.values()]))
    table.index = pd.MultiIndex.from_product([names, truth.index])
    table.attrs["failures"] = [
        {"prior": name, "replicate": index, "error": fit.error}
        for name, each in fits.items()
        for index, fit in enumerate(each)
        if fit.error is not None
    ]
    every = [fit for each in fits.values() for fit in each]
    table.attrs["replicates"] = _Replicates(_replicates(names, every, truth))
    return table


def _replicates(names: pd.Index, fits: list[Fit], truth: pd.Series) -> pd.DataFrame:
    numbers = pd.RangeIndex(len(fits) // len(names), name="replicate")
    blank = np.full((len(truth), len(COLUMNS)), np.nan)
    values = np.vstack([blank if fit.values is None else fit.values for fit in fits])
    table = pd.DataFrame(values, pd.MultiIndex.from_product([names, numbers, truth.index]), COLUMNS)
    table.insert(0, "truth", np.tile(truth, len(fits)))
    if any(fit.loss is not None for fit in fits):
        table["risk"] = np.array([fit.loss for fit in fits], dtype=float).repeat(len(truth))
    table["converged"] = np.repeat([fit.has_converged for fit in fits], len(truth))
    table["reused"] = np.repeat([fit.reused for fit in fits], len(truth))
    return table


def _summarise(fits: Sequence[Fit], truth: pd.Series) -> pd.DataFrame:
    """Average one prior's replicates. An interval with an end of NaN covers nothing."""
    done = [fit for fit in fits if fit.error is None]
    values = np.reshape([fit.values for fit in done], (len(done), len(truth), len(COLUMNS)))
    estimate, se, lower, upper = (pd.DataFrame(each) for each in values.transpose(2, 0, 1))
    true = truth.to_numpy()
    measures = {
        "bias": estimate - true,
        "mse": (estimate - true) ** 2,
        "width": upper - lower,
        "coverage": ((lower <= true) & (true <= upper)).astype(float),
    }
    # A quantity that never has an interval has no coverage, not one of zero.
    measures["coverage"].loc[:, lower.isna().all()] = np.nan
    if any(fit.loss is not None for fit in done):
        measures["risk"] = pd.DataFrame([[fit.loss] * len(true) for fit in done], dtype=float)
    columns: dict[str, Any] = {"truth": true, "estimate": estimate.mean(), "se": se.mean()}
    with np.errstate(invalid="ignore"):
        for name, each in measures.items():
            columns |= {name: each.mean(), f"{name}_mcse": each.sem()}
    warned = [not fit.has_converged for fit in done]
    counts = {"n_replicates": len(done), "n_failed": len(fits) - len(done)}
    return pd.DataFrame(columns | counts | {"n_unconverged": sum(warned)})
