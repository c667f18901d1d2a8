"""How much each group moves the coefficients."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skmixed._models.mixed.resampling import replicates
from skmixed.inference._refits import refitting, training_of


@refitting
def influence(
    model: Any,
    X: Any,
    by: Any = "auto",
    *,
    y: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Refit a likelihood model without each group in turn, variances and all.

    Parameters
    ----------
    {model}
    by : str or None, default="auto"
        The column or factor whose levels are left out, or None for single rows, which are then
        labelled by position, a row of weight w counting as w rows. "auto" is the factor with most
        levels among those nested in no other.
    {data}
    {running}

    Returns
    -------
    DataFrame
        By group: `cooks_distance`, and for each coefficient its estimate without the group less
        that with it. For those p changes d, Cook's distance is d' V^-1 d / p, where V is the
        model's `coef_covariance_`. A refit that fails is NaN, and counts in ``attrs["n_failed"]``.
    """
    instead = "see the pareto_k of metrics.loo"
    study, training = training_of(model, X, y, sample_weight, "influence", instead)
    names, root = study.model.names, study.model.root
    if not names:
        raise ValueError("The model has no coefficients for a group to move. Add an intercept.")
    spec, maximum, units = training.spec, training.maximum(), training.units(by)

    def work(left_out: range) -> list[Any]:
        choices = (np.delete(np.arange(len(units)), unit) for unit in left_out)
        return replicates.regrouped(
            spec, maximum, units, lambda _, point, __: point.parameters.coef[0], choices
        )

    size, every = replicates.batch_size(training.problem), range(len(units))
    batches = [every[start : start + size] for start in every[::size]]
    tasks = [functools.partial(work, batch) for batch in batches]
    found = replicates.Runner(n_jobs, verbose).run(tasks, [len(batch) for batch in batches])
    coef, failed = replicates.collected(found, "refits", "Their rows are NaN.", len(names))
    changes = coef - study.model.estimate
    whitened = linalg.solve_triangular(root, changes.T, trans="T", check_finite=False)
    values = np.column_stack([(whitened**2).mean(axis=0), changes])
    table = pd.DataFrame(values, units.labels, ["cooks_distance", *names])
    table.attrs["n_failed"] = len(failed)
    return table
