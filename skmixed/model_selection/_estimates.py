"""Each candidate's estimates from all the rows."""

import functools
from typing import Any, TypeAlias

import pandas as pd

from skmixed._core import tables
from skmixed.model_selection._candidates import configured, fit_model, seeded, task_settings
from skmixed.model_selection._folds import HeldOutData
from skmixed.model_selection._parallel import Notice, is_parallel, recorded_warnings, run_tasks

COLUMNS = ["estimate", "se", "lower", "upper"]
Estimates: TypeAlias = tuple[pd.DataFrame, list[Notice]]


def estimates_of(model: Any) -> pd.DataFrame:
    """Return the summary without its diagnostics, which would cost more than the fit."""
    if hasattr(model, "draws_"):
        return tables.draws_table(model.draws_.to_numpy(dtype=float), model.draws_.columns)
    # A saved search can hold only a plain frame, and a summary with long labels is a subclass.
    return pd.DataFrame(model.summary()[COLUMNS])


def estimate_all(
    models: dict[Any, Any], data: HeldOutData, seed: int, *, n_jobs: int | None, raises: bool
) -> dict[Any, Estimates]:
    """Fit each candidate to all rows. Unless it `raises`, a failure gives a notice and no rows."""
    settings = task_settings(is_parallel(n_jobs))
    tasks = [
        functools.partial(_estimate, name, configured(seeded(each, seed), **settings), data, raises)
        for name, each in models.items()
    ]
    return dict(zip(models, run_tasks(tasks, n_jobs, False, "fit"), strict=True))


def _estimate(name: Any, estimator: Any, data: HeldOutData, raises: bool) -> Estimates:
    with recorded_warnings() as notices:
        try:
            return estimates_of(fit_model(estimator, data.X, data.y, data.weights)), notices
        except Exception as error:
            if raises:
                error.add_note(f"This arose in fitting all rows under the prior {name!r}.")
                raise
            notices.append(
                (UserWarning, f"A fit to all rows failed, so estimates_ lacks it: {error}")
            )
            return pd.DataFrame(columns=COLUMNS, dtype=float), notices


def stacked(found: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Index the candidates' tables by prior and parameter. A name may be a tuple."""
    names = pd.Index(list(found), tupleize_cols=False).repeat([len(t) for t in found.values()])
    table = pd.concat(found.values())
    return table.set_axis(
        pd.MultiIndex.from_arrays([names, table.index], names=["prior", "parameter"])
    )
