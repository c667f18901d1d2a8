"""The held-out scores of a search's candidates, fold by fold."""

import contextlib
import functools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmixed._core.protocols import Posterior, view_of
from skmixed._core.scales import Scale
from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.units import read_levels
from skmixed.metrics._held_out import log_jacobians, score_rows
from skmixed.metrics._pipelines import model_inputs, take_rows
from skmixed.model_selection._candidates import TRIAL, configured, fit_model, seeded, task_settings
from skmixed.model_selection._folds import Fold
from skmixed.model_selection._parallel import Notice, is_parallel, recorded_warnings, run_tasks


@dataclass(frozen=True)
class FoldScore:
    """The held-out log density of some units, and the rows that went into it.

    A fit that failed has an `error`, and no units.
    """

    units: Ints
    density: Floats
    rows: Ints
    scales: list[Scale]
    r_hat: float
    ess_bulk: float
    fit_time: float
    notices: list[Notice]
    error: str | None = None


def score_folds(
    models: dict[Any, Any], folds: list[Fold], *, n_jobs: int | None, verbose: bool, raises: bool
) -> dict[Any, list[FoldScore]]:
    """Score every candidate on every fold. Unless it `raises`, a failure is returned."""
    shared = task_settings(is_parallel(n_jobs))
    score = score_fold if raises else _score_or_fail

    def trial(name: Any, jacobian: bool) -> FoldScore:
        with contextlib.suppress(Exception):
            return score_fold(name, models[name], shared | TRIAL, folds[0], jacobian)
        # Only a full fit can tell a bad prior from too short a run.
        return score(name, models[name], shared, folds[0], jacobian)

    # Candidates with one left side are compared on its scale, which needs no Jacobian.
    jacobian = mismatch({name: trial(name, False) for name in models}) is not None
    if jacobian and (reason := mismatch({name: trial(name, True) for name in models})):
        raise ValueError(reason)
    tasks = [
        functools.partial(score, name, model, shared, fold, jacobian)
        for name, model in models.items()
        for fold in folds
    ]
    results = iter(run_tasks(tasks, n_jobs, verbose, "fit"))
    scores = {name: [next(results) for _ in folds] for name in models}
    for index in range(len(folds)):
        if reason := mismatch({name: scores[name][index] for name in models}):
            raise ValueError(reason)
    return scores


def _score_or_fail(*arguments: Any) -> FoldScore:
    try:
        return score_fold(*arguments)
    except Exception as error:
        none, reason = np.empty(0, np.int64), f"{type(error).__name__}: {error}"
        return FoldScore(none, np.empty(0), none, [], np.nan, np.nan, np.nan, [], reason)


def score_fold(
    name: Any, estimator: Any, settings: dict[str, Any], fold: Fold, jacobian: bool
) -> FoldScore:
    """Fit one candidate on the training rows, and score the test rows."""
    data, train, test = fold.data, fold.train, fold.test
    place = f"{fold.place} under the prior {name!r}"
    estimator, stage = configured(seeded(estimator, fold.seed), **settings), "fitting"
    try:
        with recorded_warnings() as notices:
            began = time.perf_counter()
            model = fit_model(
                estimator, *(take_rows(a, train) for a in (data.X, data.y, data.weights))
            )
            seconds, stage = time.perf_counter() - began, "scoring"
            X, y = model_inputs(estimator, take_rows(data.X, test), take_rows(data.y, test))
            view = view_of(model)
            held = score_rows(view, X, y, data.by, take_rows(data.weights, test))
            density, rows, codes = held.density, test[held.rows], np.arange(len(held.rows))
            if data.by is not None and len(rows):
                # A transformer may relabel the groups, differently in each fold.
                codes, labels = read_levels(held.X, data.columns)
                density = density.loc[labels]
            units = data.units[rows[np.unique(codes, return_index=True)[1]]]
            responses = view.scored_responses(held.X, held.y) if len(rows) else []
            scales = sorted(each.scale(jacobian=jacobian) for each in responses)
            if jacobian and len(rows):
                density += np.bincount(codes, held.weights * log_jacobians(view, held.X, held.y))
        if density.isna().any():
            raise ValueError("The log density of some held-out rows is NaN.")
    except Exception as error:
        note = f"This arose in {stage} {place}; row numbers count within the fold."
        if stage == "scoring":
            note += (
                " If a fold holds out every row of some level of a fixed factor, merge that level "
                "with another, make the factor a random effect, or choose other folds."
            )
        error.add_note(note)
        raise
    r_hat, ess = view.convergence() if isinstance(view, Posterior) else (np.nan, np.nan)
    return FoldScore(
        units, density.to_numpy(), np.unique(rows), scales, r_hat, ess, seconds, notices
    )


def mismatch(scores: dict[Any, FoldScore]) -> str | None:
    """Say why the candidates' scores on one fold cannot be compared, if so."""
    done = [(name, each) for name, each in scores.items() if each.error is None]
    if not done:
        return None
    (first, one), *others = done
    for name, other in others:
        if not np.array_equal(one.rows, other.rows):
            return (
                f"The model with {name!r} scored other rows than the first, so their totals cannot "
                "be compared. Drop the rows with missing values first."
            )
        pair = one.scales, other.scales
        if [each[:2] for each in pair[0]] != [each[:2] for each in pair[1]]:
            ours, theirs = (" and ".join(sorted(map(_describe, scales))) for scales in pair)
            return (
                f"The model with {first!r} scores {ours}, and that with {name!r} scores {theirs}, "
                "which cannot be compared. Every candidate must score the same values of the same "
                "columns: all as counts, or all as continuous, through left sides that are smooth "
                "functions of one column each."
            )
    return None


def _describe(scale: Scale) -> str:
    return f"the {'probability' if scale.discrete else 'density'} of {scale.name!r}"
