"""The held-out scores of a group of candidates on one fold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skmixed._core.protocols import view_of
from skmixed._core.reweighting import Training
from skmixed._core.scales import Scale
from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.sampling.importance import log_weighted_sums
from skmixed._formula.units import read_levels
from skmixed.metrics._held_out import HeldOut, log_jacobians, score_rows
from skmixed.metrics._pipelines import model_inputs, take_rows
from skmixed.model_selection._candidates import configured, seeded
from skmixed.model_selection._folds import Fold
from skmixed.model_selection._parallel import Notice, recorded_warnings
from skmixed.model_selection._posteriors import Posteriors, Weighted, posteriors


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
    reused: bool = False


class Scored(NamedTuple):
    """One model's score, which shows what any other of its group would score.

    `order` takes the units of `held` to those of `score`, and `shift` is their log Jacobian.
    """

    score: FoldScore
    held: HeldOut
    order: Ints
    shift: Floats


def score_model(pipeline: Any, model: Any, fold: Fold, jacobian: bool) -> Scored:
    """Score a fitted model on the test rows, which first pass through the pipeline's steps."""
    data, test, view = fold.data, fold.test, view_of(model)
    with recorded_warnings() as notices:
        X, y = model_inputs(pipeline, take_rows(data.X, test), take_rows(data.y, test))
        held = score_rows(view, X, y, data.by, take_rows(data.weights, test))
        rows, order = test[held.rows], np.arange(len(held.rows))
        codes = order
        if data.by is not None and len(rows):
            # A transformer may relabel the groups, differently in each fold.
            codes, labels = read_levels(held.X, data.columns)
            order = held.density.index.get_indexer_for(labels)
        units = data.units[rows[np.unique(codes, return_index=True)[1]]]
        responses = view.scored_responses(held.X, held.y) if len(rows) else []
        scales = sorted(each.scale(jacobian=jacobian) for each in responses)
        shift: Any = np.zeros(len(order))
        if jacobian and len(rows):
            shift = np.bincount(codes, held.weights * log_jacobians(view, held.X, held.y))
    density = held.density.to_numpy()[order] + shift
    if np.isnan(density).any():
        raise ValueError("The log density of some held-out rows is NaN.")
    score = FoldScore(units, density, np.unique(rows), scales, np.nan, np.nan, np.nan, notices)
    return Scored(score, held, order, shift)


def score_fold(
    group: Mapping[Any, Any], settings: dict[str, Any], fold: Fold, jacobian: bool, raises: bool
) -> dict[Any, FoldScore]:
    """Score candidates that differ only in priors. Unless it `raises`, a failure is returned."""
    data = fold.data
    group = {name: configured(seeded(each, fold.seed), **settings) for name, each in group.items()}
    found = posteriors(group, *(take_rows(a, fold.train) for a in (data.X, data.y, data.weights)))
    scores, done = {}, {}
    for name, result in found.results.items():
        if isinstance(result, Exception):
            scores[name] = _failure(result, "fitting", fold, name, raises)
        else:
            done[name] = result
    try:
        return scores | _score_all(found, done, fold, jacobian)
    except Exception as error:
        if len(group) == 1:
            return {name: _failure(error, "scoring", fold, name, raises) for name in done}
    # Only a candidate's own fit can show whether the fault is its own.
    for name in done:
        scores |= score_fold({name: group[name]}, settings, fold, jacobian, raises)
    return scores


def _score_all(
    found: Posteriors, done: dict[Any, Weighted], fold: Fold, jacobian: bool
) -> dict[Any, FoldScore]:
    best = {name: each.pooled or each for name, each in done.items()}
    serving = {id(m) for each in best.values() if each.weights is not None for m in each.models}
    together = {name: each for name, each in best.items() if id(each.models[0]) in serving}
    scores = {
        name: score_model(found.pipeline, each.models[0], fold, jacobian).score
        for name, each in done.items()
        if name not in together
    }
    if together:
        assert found.training is not None
        like = score_model(found.pipeline, next(iter(together.values())).models[0], fold, jacobian)
        with recorded_warnings() as notices:
            densities = _reweighted(found.training, list(together.values()), like.held, fold)
        for name, each in zip(together, densities[:, like.order] + like.shift, strict=True):
            scores[name] = replace(like.score, density=each, notices=like.score.notices + notices)
    return {
        name: replace(
            scores[name],
            r_hat=best[name].r_hat,
            ess_bulk=best[name].ess_bulk,
            fit_time=each.seconds,
            notices=each.notices + scores[name].notices,
            reused=each.weights is not None,
        )
        for name, each in done.items()
    }


def _reweighted(training: Training, results: list[Weighted], held: HeldOut, fold: Fold) -> Floats:
    """Return each result's log density of each unit, going over each model's draws once."""
    template, by = held.density.to_numpy(), fold.data.by
    total, varies = np.full((len(results), len(template)), -np.inf), np.zeros(len(template), bool)
    models = {id(model): model for each in results for model in each.models}
    for model in models.values() if len(template) else ():
        count = len(model.draws_)
        weights = np.zeros((len(results), count))
        for row, each in zip(weights, results, strict=True):
            for a in np.flatnonzero([other is model for other in each.models]):
                row[:] = 1 / count if each.weights is None else each.weights[a]
        for at, units, values in training.held_out(model, held.X, held.y, by, held.weights):
            # Where only some draws have densities, they carry the whole of this model's share.
            some = weights[:, at]
            some *= (weights.sum(axis=1) / np.maximum(some.sum(axis=1), 1e-300))[:, None]
            total[:, units] = np.logaddexp(total[:, units], log_weighted_sums(some, values))
            varies[units] = True
    if np.isnan(total).any():
        raise ValueError("The log density of some held-out rows is NaN.")
    total = total * held.weights if by is None else total
    return np.where(varies & (template > -np.inf), total, template)


def _failure(error: Exception, stage: str, fold: Fold, name: Any, raises: bool) -> FoldScore:
    if not raises:
        none, reason = np.empty(0, np.int64), f"{type(error).__name__}: {error}"
        return FoldScore(none, np.empty(0), none, [], np.nan, np.nan, np.nan, [], reason)
    note = (
        f"This arose in {stage} {fold.place} under the prior {name!r}; row numbers count within "
        "the fold."
    )
    if stage == "scoring":
        note += (
            " If a fold holds out every row of some level of a fixed factor, set "
            "handle_unknown='average' in the estimator, merge that level with another, make the "
            "factor a random effect, or choose other folds."
        )
    error.add_note(note)
    raise error
