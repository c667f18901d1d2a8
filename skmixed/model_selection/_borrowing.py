"""Score folds from the fits to all the rows, by dividing the held-out units' likelihood out.

The weights' target is the fold's own posterior, with its priors resolved on its training rows. So
the held-out rows choose where the draws lie, and have no say in the score's expectation.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skmixed._core.protocols import view_of
from skmixed._core.reweighting import Density, Lender
from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.sampling import importance
from skmixed.metrics._pipelines import final_step, take_rows, transformers
from skmixed.model_selection._anchors import Anchor, Points, Pool, Served
from skmixed.model_selection._fold_scores import FoldScore, score_model
from skmixed.model_selection._folds import Fold, HeldOutData
from skmixed.model_selection._parallel import recorded_warnings
from skmixed.model_selection._posteriors import Posteriors, Weighted

# Draws x units of log-likelihood held at once.
_MOST_VALUES = 30_000_000
_LEAST_ESS_SHARE = 0.1
# A peak counts if it rises so far above the way to it, and is within so much of the highest.
_RISE, _DEPTH = 1.0, 10.0


def may_borrow(estimator: Any, data: HeldOutData) -> bool:
    """Say whether a unit's score is its factor of the likelihood, in every fold alike."""
    is_joint = data.by is not None or (data.columns is None and data.weights is None)
    return is_joint and not transformers(estimator)


class _Lookout:
    """The folds' posteriors along paths from an anchor, to find peaks that have no draws.

    Leaving out an outlying group can move the mass to a variance near zero.
    """

    @np.errstate(all="ignore")
    def __init__(self, pool: Pool, anchor: Anchor, lender: Lender, served: list[Any]) -> None:
        values, jacobian = lender.paths(anchor.sample.values, anchor.centre)
        points = Points(dict(enumerate(values)), jacobian.size)
        self.shape = len(served), *jacobian.shape
        logs = np.array([points.log_prior(each) for each in served])
        own = np.array([points.log_prior(each.densities) for each in pool.anchors])
        self.log_weights = logs - pool.log_mixture(own)
        self.by_unit = np.zeros((0, 0))
        if jacobian.size:
            self.by_unit = lender.log_likelihoods(values).T
            self.heights = logs + jacobian.ravel() + self.by_unit.sum(axis=0)

    @np.errstate(all="ignore")
    def finds_peak(self, units: Ints, log_most: Floats) -> Bools:
        """Say of each candidate whether some peak has a log weight over its `log_most`."""
        if not self.by_unit.size:
            return np.zeros(len(log_most), bool)
        held = self.by_unit[units].sum(axis=0)
        heights = np.fmax(self.heights - held, -np.inf).reshape(self.shape)
        best = heights.argmax(axis=3)[..., None]
        weights = np.take_along_axis((self.log_weights - held).reshape(self.shape), best, 3)[..., 0]
        heights = np.take_along_axis(heights, best, 3)[..., 0]
        top, middle = heights.max(axis=(1, 2), keepdims=True), self.shape[2] // 2
        is_peak = heights == top
        for way in (slice(middle, None), slice(middle, None, -1)):
            along = heights[..., way]
            ahead = np.diff(along, append=-np.inf) <= 0
            behind = np.diff(along, prepend=np.inf) >= 0
            is_peak[..., way] |= ahead & behind & (along > np.minimum.accumulate(along, 2) + _RISE)
        is_bare = weights > log_most[:, None, None]
        return (is_peak & is_bare & (heights > top - _DEPTH)).any(axis=(1, 2))


class _Loan:
    """A pool, the candidates that it serves on all rows, and each unit's likelihood."""

    def __init__(self, pool: Pool, candidates: dict[Any, list[Density]], lender: Lender) -> None:
        self.pool, self.names, n = pool, list(candidates), pool.count
        self.densities, samples = list(candidates.values()), [a.sample for a in pool.anchors]
        logs = (pool.log_priors(self.densities) - pool.mixture)[..., :n]
        self.log_weights = logs.reshape(len(logs), -1)
        self.by_unit = np.vstack([lender.log_likelihoods(each.values) for each in samples]).T.copy()
        self.values = [
            np.concatenate(own) for own in zip(*(s.values for s in samples), strict=True)
        ]
        self.points = Points(dict(enumerate(self.values)), n * len(samples))
        self.main = importance.log_sum(logs).argmax(axis=1)
        self.lookouts = [
            (at, _Lookout(pool, pool.anchors[a], lender, [self.densities[c] for c in at]))
            for a in np.unique(self.main)
            for at in [np.flatnonzero(self.main == a)]
        ]

    @np.errstate(all="ignore")
    def score(
        self, in_fold: Mapping[Any, list[Density]], units: Ints
    ) -> dict[Any, tuple[Served, Floats]]:
        """Return the weights and the units' log densities of the candidates that pass."""
        pool, held = self.pool, self.by_unit[units]
        logs, changed = self.log_weights - held.sum(axis=0), Points(self.points.values, 0)
        for c, (name, before) in enumerate(zip(self.names, self.densities, strict=True)):
            centre = self.main[c] * pool.count + pool.anchors[self.main[c]].centre
            for term, (old, new) in enumerate(zip(before, in_fold[name], strict=True)):
                if old.key == new.key:
                    continue
                if new.log is None or new.is_slow:
                    logs[c] = np.nan
                    break
                change = changed.log_term(term, new) - self.points.log_term(term, old)
                logs[c] += change - change[centre]
        weights, totals = importance.normalised(logs)
        is_sound = np.isfinite(totals)
        for at, lookout in self.lookouts:
            is_sound[at] &= ~lookout.finds_peak(units, totals[at] + pool.log_most)
        kept = np.flatnonzero(is_sound)
        served, passes = pool.judge(weights if is_sound.all() else weights[kept], _LEAST_ESS_SHARE)
        if not passes.any():
            return {}
        good = [served[i] for i in np.flatnonzero(passes)]
        by_anchor = zip(
            np.array([each.weights for each in good]).swapaxes(0, 1),
            np.split(held.T, len(pool.anchors)),
            strict=True,
        )
        sums = np.array([importance.log_weighted_sums(*pair) for pair in by_anchor])
        pairs = zip(good, importance.log_sum(sums, axis=0), strict=True)
        return dict(zip((self.names[c] for c in kept[passes]), pairs, strict=True))


def borrowed_scores(
    whole: Posteriors,
    group: Mapping[Any, Any],
    folds: list[Fold],
    jacobian: bool,
    tick: Callable[[], Any],
) -> list[dict[Any, FoldScore]]:
    """Return, for each fold, the scores of those candidates that the fits to all rows can serve."""
    began, found, loans = time.perf_counter(), list[dict[Any, FoldScore]](), {}
    for fold in folds:
        is_whole = not np.isin(fold.data.units[fold.test], fold.data.units[fold.train]).any()
        if is_whole and id(fold.data) not in loans:
            # Far along the paths, densities warn of their own rounding.
            with recorded_warnings():
                loans[id(fold.data)] = _loans(whole, group, fold.data)
        lender, own = loans[id(fold.data)] if is_whole else (None, [])
        found.append(_score(whole, group, fold, jacobian, lender, own) if lender and own else {})
        tick()
    done = [each for each in whole.results.values() if isinstance(each, Weighted)]
    seconds = time.perf_counter() - began + sum(each.seconds for each in done)
    seconds /= max(sum(map(len, found)), 1)
    return [{name: replace(s, fit_time=seconds) for name, s in each.items()} for each in found]


def _loans(
    whole: Posteriors, group: Mapping[Any, Any], data: HeldOutData
) -> tuple[Any, list[_Loan]]:
    training, members = whole.training, list[tuple[Pool, dict[Any, list[Density]]]]()
    if training is None or not may_borrow(whole.pipeline, data):
        return None, []
    for part in whole.covers:
        for pool in part.pools:
            if names := [
                n for n in part.members(pool) if training.may_borrow(final_step(group[n]))
            ]:
                members.append((pool, {name: whole.densities[name] for name in names}))
    n_draws = sum(pool.count * len(pool.anchors) for pool, _ in members)
    if not 0 < n_draws * len(data.labels) <= _MOST_VALUES:
        return None, []
    model = members[0][0].anchors[0].sample.model
    try:
        lender = training.lender(model, whole.X, whole.y, data.units, data.weights)
        return lender, [] if lender is None else [_Loan(*each, lender) for each in members]
    except ValueError:  # Rows that no fold reads, or paths too far out, have no density.
        return None, []


def _score(
    whole: Posteriors,
    group: Mapping[Any, Any],
    fold: Fold,
    jacobian: bool,
    lender: Lender,
    loans: list[_Loan],
) -> dict[Any, FoldScore]:
    data, in_fold, own = fold.data, {}, {}
    view: Any = view_of(final_step(group[loans[0].names[0]]))
    try:
        with recorded_warnings() as notices:
            rows = (take_rows(a, fold.train) for a in (data.X, data.y, data.weights))
            training, common = view.training(*rows), list(notices)
            like = score_model(whole.pipeline, lender.sketch(), fold, jacobian)
            if not len(like.score.rows) or not lender.leaves(training, like.score.rows):
                return {}
            for name in (name for loan in loans for name in loan.names):
                before = len(notices)
                in_fold[name] = training.resolve_again(
                    final_step(group[name]), whole.densities[name]
                )
                own[name] = common + notices[before:] + like.score.notices
    except ValueError:  # The fold's own fits will report it.
        return {}
    is_possible = like.score.density > -np.inf
    return {
        name: replace(
            like.score,
            density=np.where(is_possible, density + like.shift, -np.inf),
            r_hat=served.r_hat,
            ess_bulk=served.ess_bulk,
            notices=own[name],
            reused=True,
        )
        for loan in loans
        for name, (served, density) in loan.score(in_fold, like.score.units).items()
    }
