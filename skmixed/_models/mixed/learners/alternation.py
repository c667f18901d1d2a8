"""Fitting a learner and group effects in turn, with the variances from held-out predictions.

1. A mixed model in the learner's numeric columns gives the first effects.
2. A learner could memorise the groups of a factor that its columns give away. Such a factor's
   covariance and first effects come from predictions of groups that were held out whole.
3. The learner is fitted to the response less the effects, and predicts held-out rows. A mixed
   model of what it misses gives new effects and variances. That repeats until the effects settle.
4. The learner is fitted to all rows.

Unless the number of folds is given, a regressor with plenty of rows takes `shortcuts` in 2 and 3.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skmixed._core.parallel import recorded_warnings
from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.aliasing import independent_columns
from skmixed._formula.fingerprints import row_keys
from skmixed._models.mixed.engine.likelihood.iterative_fit import maximise_by
from skmixed._models.mixed.engine.likelihood.search import Estimate
from skmixed._models.mixed.engine.problem import Problem, is_nested
from skmixed._models.mixed.learners import folds, shortcuts
from skmixed._models.mixed.learners.features import readable
from skmixed._models.mixed.learners.learner import Learner, Target
from skmixed._models.mixed.results.fitted import MixedFit

# The first effects come from at most so many columns, with so many rows and groups for each.
_MOST_COLUMNS, _ROWS_PER_COLUMN, _GROUPS_PER_COLUMN = 40, 10, 4
# Log-odds beyond this, from a linear model, are too bold a start.
_BOLDEST = 3.0
_STEPS_WITHOUT_GROUPS = 4
FOLDS = 3


class Alternated(NamedTuple):
    """A learner fitted to all rows, whose scores times `scale` stand for `problem`'s offset.

    `unseen` holds, for each factor that was held out whole, the fit that gives its covariance.
    `held_share` is the share of the rows on which the learner's error was measured.
    """

    fitted: Any
    scale: float
    problem: Problem
    unseen: dict[int, MixedFit]
    n_rounds: int
    has_settled: bool
    held_share: float


def effect_parts(problem: Problem, effects: tuple[Floats, ...]) -> Floats:
    """Return each factor's part of the linear predictor, with shape (factors, n)."""
    pairs = zip(problem.factors, effects, strict=True)
    parts = [np.einsum("nk,nk->n", factor.Z, factor.at_rows(own)) for factor, own in pairs]
    return np.reshape(parts, (len(parts), len(problem.y)))


class Alternation:
    """The steps above. `problem.X` holds the random terms' columns, so that effects average 0."""

    def __init__(
        self,
        problem: Problem,
        learner: Learner,
        fit_arrays: Callable[[Problem], MixedFit],
        n_folds: int | None,
        salt: int,
    ) -> None:
        self.problem, self.learner, self._fit_arrays = problem, learner, fit_arrays
        self.salt, self.n, self.is_binary = salt, len(problem.y), learner.classes is not None
        self.n_folds, self.held_share = min(n_folds or FOLDS, self.n), 1.0
        self.is_brief = n_folds is None and self.n >= shortcuts.PLENTY and not self.is_binary
        self.stand_in = shortcuts.shortened(learner.template) if self.is_brief else None
        self.columns = [readable(learner.table, name) for name in learner.spec.columns]
        self.shares = [folds.between_shares(self.columns, factor) for factor in problem.factors]
        self.recognisable = np.array([*map(folds.is_recognisable, self.shares)], dtype=bool)
        self.level = float(np.average(problem.y, weights=problem.weight))
        self.level = special.logit(self.level) if self.is_binary else self.level

    def run(self, max_iter: int, tol: float) -> Alternated:
        """Return the result after at most `max_iter` rounds of step 3."""
        problem, learner, every = self.problem, self.learner, np.arange(self.n)
        if not problem.factors:
            return self._without_groups()
        own, parts = self._linear_start(np.zeros(self.n), squares=True)
        guide = problem.y - problem.offset - own - parts.sum(axis=0)
        unseen = self._hold_out_groups(own, parts) if self.recognisable.any() else {}
        fold, has_settled, count = self._row_folds(), False, 0
        while count < max_iter and not has_settled:
            count, used = count + 1, parts
            target = learner.target(own, problem.offset + used.sum(axis=0))
            scale, own = self._calibrated(self._hold_out_rows(target, fold, guide))
            shifted = replace(problem, offset=problem.offset + own)
            found = _maximise(shifted)
            parts = effect_parts(problem, found.effects)
            own = own + problem.X @ found.parameters.coef[0]
            change = self._in_noise((parts - used).sum(axis=0), own + parts.sum(axis=0), found)
            has_settled = change < tol and (count > learner.takes_steps or max_iter == 1)
        if not self.is_binary:
            # The effects answer to what the learner took in of recognisable groups: keep to that.
            last = np.where(self.recognisable[:, None], used, parts)
            target = learner.target(own, problem.offset + last.sum(axis=0))
        fitted = learner.fit(target, every)
        return Alternated(fitted, scale, shifted, unseen, count, has_settled, self.held_share)

    def _without_groups(self) -> Alternated:
        problem, learner, every = self.problem, self.learner, np.arange(self.n)
        target = learner.target(np.full(self.n, self.level), problem.offset)
        fitted = learner.fit(target, every)
        for _ in range(_STEPS_WITHOUT_GROUPS * learner.takes_steps):
            target = learner.target(learner.held_out(fitted, every), problem.offset)
            fitted = learner.fit(target, every)
        if not self.is_binary:
            own = self._hold_out_rows(target, self._row_folds(), target.values - self.level)
            problem = replace(problem, offset=problem.offset + own)
        return Alternated(fitted, 1.0, problem, {}, 1, True, self.held_share)

    def _row_folds(self) -> Ints:
        problem, salt = self.problem, np.full(self.n, self.salt)
        keys = row_keys(problem.y, *(each for each in self.columns if each is not None), salt)
        strata = [each.codes for each in sorted(problem.factors, key=lambda f: f.n_levels)]
        if self.is_brief:
            uneven = shortcuts.UNEVEN_FOLDS
            return uneven[folds.row_folds(keys, strata, len(uneven))]
        return folds.row_folds(keys, strata + [problem.y] * self.is_binary, self.n_folds)

    def _hold_out_rows(self, target: Target, fold: Ints, guide: Floats) -> Floats:
        """Return each row's prediction by a learner that has not seen it, or an estimate of it."""
        learner, predicted, self.held_share = self.learner, np.empty(self.n), 1.0
        for k in range(self.n_folds):
            test = fold == k
            fitted = learner.fit(target, np.flatnonzero(~test), self.stand_in)
            if k or not self.is_brief:
                predicted[test] = learner.held_out(fitted, np.flatnonzero(test))
                continue
            predicted = learner.held_out(fitted, np.arange(self.n)).copy()
            errors, weight = target.values - predicted, self.problem.weight
            if (scaled := shortcuts.as_if_held_out(errors, test, guide, weight)) is not None:
                self.held_share = float(test.mean())
                return np.asarray(target.values - scaled)
        return predicted

    def _hold_out_groups(self, own: Floats, parts: Floats) -> dict[int, MixedFit]:
        """Return the recognisable factors' fits, and put their effects into `own` and `parts`."""
        problem, learner, members = self.problem, self.learner, self._outermost()
        # The recognisable effects stay in: they were estimated from the held-out groups too.
        others = problem.offset + parts[~self.recognisable].sum(axis=0)
        target = learner.target(np.full(self.n, self.level), others)
        count = self.n_folds + max(len(members) - 2, 0)
        dealt = {f: folds.group_folds(problem.factors[f].codes, count, self.salt) for f in members}
        predicted, levels = {f: np.zeros(self.n) for f in members}, []
        for train, tests in folds.group_splits(dealt):
            fitted = learner.fit(target, np.flatnonzero(train), self.stand_in)
            values = learner.held_out(fitted, np.arange(self.n))
            # Leaving out high groups lowers every prediction, which would count them twice.
            levels.append(np.average(values, weights=problem.weight))
            for f, test in tests.items():
                predicted[f][test] = values[test] - levels[-1]
        fits: dict[int, MixedFit] = {}
        for f, inner in members.items():
            offset = self._calibrated(predicted[f] + np.mean(levels))[1]
            with recorded_warnings():
                fit = self._fit_arrays(replace(problem, offset=problem.offset + offset))
            fits |= dict.fromkeys(inner, fit)
            own[:], found = self._linear_start(offset, squares=False)
            parts[inner] = found[inner]
        return fits

    def _outermost(self) -> dict[int, list[int]]:
        """Return the recognisable factors to hold out, each with those that go along inside it."""
        factors, members = self.problem.factors, dict[int, list[int]]()
        for f in sorted(np.flatnonzero(self.recognisable), key=lambda f: factors[f].n_levels):
            outer = (g for g in members if is_nested(factors[f].codes, factors[g].codes))
            members.setdefault(next(outer, int(f)), []).append(int(f))
        return members

    def _linear_start(self, offset: Floats, *, squares: bool) -> tuple[Floats, Floats]:
        """Return the fixed part and `effect_parts` of a model in the learner's numeric columns.

        Turns alone are slow to share out what both the columns and the groups could explain.
        """
        problem = replace(self.problem, offset=self.problem.offset + offset)
        chosen = np.array([isinstance(each, np.ndarray) for each in self.columns])
        for factor, shares in zip(problem.factors, self.shares, strict=True):
            is_between = chosen & (np.array(shares) > 0.5)
            if _GROUPS_PER_COLUMN * is_between.sum() > factor.n_levels:
                chosen &= ~is_between
        columns: Any = [each for each, keep in zip(self.columns, chosen, strict=True) if keep]
        columns = list(map(folds.filled, columns))
        room = min(_MOST_COLUMNS, self.n // _ROWS_PER_COLUMN)
        if len(columns) > room:
            left = problem.y - np.average(problem.y)
            columns = sorted(columns, key=lambda x: -((x @ left) ** 2) / (x @ x or 1.0))[:room]
        elif squares and 2 * len(columns) <= room:
            columns += [x * x for x in columns]
        X = np.asfortranarray(np.column_stack([problem.X, *columns]))
        wide = _with_columns(problem, X[:, independent_columns(X)])
        try:
            found = _maximise(wide)
        except ValueError:
            found = None
        if found is None or found.runaway is not None:
            wide, found = problem, _maximise(problem)
        own = offset + wide.X @ found.parameters.coef[0]
        if self.is_binary:
            own = own.clip(self.level - _BOLDEST, self.level + _BOLDEST)
        return own, effect_parts(problem, found.effects)

    def _calibrated(self, predicted: Floats) -> tuple[float, Floats]:
        """Return the factor that makes log-odds of a learner's scores, and those log-odds."""
        if not self.is_binary:
            return 1.0, predicted
        X, scale = np.asfortranarray(np.column_stack([self.problem.X, predicted])), 1.0
        # Scores that are constant within each fold say nothing of how far they can be trusted.
        if self.learner.has_varied and independent_columns(X).all():
            found = _maximise(_with_columns(self.problem, X))
            if found.runaway is None:
                scale = max(float(found.parameters.coef[0, -1]), 0.0)
        return scale, scale * predicted

    def _in_noise(self, change: Floats, eta: Floats, found: Estimate) -> float:
        """Return the root mean square of a change in the predictor, in units of a row's noise."""
        precision = 1 / found.parameters.dispersion[0, 0]
        if self.is_binary:
            p = special.expit(eta + self.problem.offset)
            precision = p * (1 - p)
        return float(np.sqrt(np.average(precision * change**2, weights=self.problem.weight)))


def _with_columns(problem: Problem, X: Floats) -> Problem:
    return replace(problem, X=np.asfortranarray(X), coef_starts=np.array([0, X.shape[1]]))


def _maximise(problem: Problem) -> Estimate:
    return maximise_by("auto", problem, reml=problem.families[0].is_linear, n_quad=1)[0]
