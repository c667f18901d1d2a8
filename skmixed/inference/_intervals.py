"""Intervals that follow the likelihood's own shape."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from skmixed._core.base import SamplerMixin
from skmixed._core.parallel import run_tasks
from skmixed._formula.arguments import check_option, tail_probability
from skmixed._formula.messages import listing, warn
from skmixed._models.mixed.resampling.profiles import profile_row
from skmixed._models.mixed.resampling.replicates import Runner, Training, summary_values
from skmixed._models.mixed.results.summary import all_labels
from skmixed.inference._bootstrap import resampled
from skmixed.inference._refits import refitting, training_of
from skmixed.inference._study import Study
from skmixed.metrics._fitted import innermost

# A profile that dips this far below the fit's deviance has found another maximum.
_LOWER = 0.01


@refitting
def confidence_intervals(
    model: Any,
    X: Any,
    method: str = "profile",
    level: float = 0.95,
    *,
    parameters: Any = None,
    n_replicates: int = 1000,
    y: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    random_state: Any = None,
) -> pd.DataFrame:
    """Return an interval for each row of the summary: coefficients, sds, correlations, dispersions.

    Parameters
    ----------
    {model}
    method : {"profile", "bootstrap"}, default="profile"
        The values that a likelihood-ratio test does not reject, or percentiles of the parametric
        bootstrap. As in lme4, profiles are of the plain likelihood, also for a REML fit. A sampler
        has no use for either: by default it gives its equal-tailed posterior intervals.
    level : float, default=0.95
        The confidence of each interval.
    parameters : str or list of str, optional
        The rows that are wanted; by default, all.
    n_replicates : int, default=1000
        For the bootstrap.
    {data}
    {running}
    {seed}

    Returns
    -------
    DataFrame
        `lower` and `upper`. A profile that never rises far enough ends at its range's end, such as
        0 for an sd and 1 for a correlation. ``attrs["method"]`` is "profile", "bootstrap" or
        "posterior", and ``attrs["n_failed"]`` counts failed refits, or bounds that are NaN.
    """
    check_option("method", method, ("profile", "bootstrap"))
    tail, runner, n_failed = tail_probability(level), Runner(n_jobs, verbose), 0
    if method == "profile" and isinstance(innermost(model), SamplerMixin):
        Study(model, X, y, sample_weight, "confidence_intervals")
        table, method = innermost(model).summary(level), "posterior"
    else:
        instead = "leave out method to get its posterior intervals"
        training = training_of(model, X, y, sample_weight, "confidence_intervals", instead)[1]
        if method == "profile":
            z = -special.ndtri(tail)
            table = profiles(training, parameters, [-z, z], runner).set_axis(
                ["lower", "upper"], axis=1
            )
            n_failed = int(table.isna().to_numpy().sum())
        else:
            estimate, measure = training.model.summary()["estimate"], summary_values(training.spec)
            _chosen(parameters, estimate.index)
            found = resampled(training, measure, estimate, n_replicates, runner, random_state)
            table, n_failed = found.summary(level), found.n_failed
    table = table.loc[_chosen(parameters, table.index), ["lower", "upper"]]
    table.attrs = {"method": method, "n_failed": n_failed}
    return table


def _chosen(parameters: Any, labels: pd.Index) -> list[str]:
    if parameters is None:
        return list(labels)
    names = [parameters] if np.ndim(parameters) == 0 else list(dict.fromkeys(parameters))
    if not names or any(name not in labels for name in names):
        raise ValueError(f"parameters must be among {listing(labels, 30)}; got {parameters!r}.")
    return names


def profiles(
    training: Training, parameters: Any, heights: Sequence[float], runner: Runner
) -> pd.DataFrame:
    """Return each parameter's values at these signed roots of the rise in the deviance."""
    summary, maximum = training.model.summary(), training.maximum(reml=False)
    names, summary = _chosen(parameters, summary.index), summary.loc[all_labels(training.spec)]
    # At a boundary, the summary's interval is a better guide than its standard error.
    errors = np.fmin(summary["se"], (summary["upper"] - summary["lower"]) / 3.92).to_numpy()
    errors = np.fmax(errors, np.fmin((summary["upper"] - summary["lower"]) / 8, 1e100).to_numpy())
    tasks = [
        functools.partial(profile_row, training.spec, maximum, int(c), heights, errors)
        for c in summary.index.get_indexer(pd.Index(names))
    ]
    values, lowest = zip(*run_tasks(tasks, runner.n_jobs, runner.verbose, "profile"), strict=True)
    table = pd.DataFrame(list(values), names, list(heights))
    if min(lowest) < -_LOWER:
        warn(
            f"Profiling {names[int(np.argmin(lowest))]!r} met a log-likelihood "
            f"{-min(lowest) / 2:.3g} above the fit's, so there are several maxima and the "
            "intervals are unreliable. Simplify the random effects, or use a Bayesian estimator.",
            ConvergenceWarning,
        )
    if len(lost := table.index[table.isna().any(axis=1)]):
        warn(
            f"The profile of {listing(lost)} could not be followed to its end, so that bound is "
            "NaN. Use method='bootstrap'.",
            ConvergenceWarning,
        )
    return table
