"""The measurement-error model's priors as terms, so that a search can reweight its draws."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import clone

from skmixed._core import prior_conflicts
from skmixed._core.reweighting import Density, Picks, Training, covariance_density
from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.frame import as_table
from skmixed._formula.names import check_context
from skmixed._models.measurement_error.conflicts import check_priors
from skmixed._models.measurement_error.engine.model import SplineDraws


class SplineTraining(Training):
    """The terms are the covariances, the errors, and the means, shifts, coefficients and slopes."""

    def __init__(self, model: Any, X: Any, y: Any) -> None:
        self.table, self.y = as_table(X), y
        self.priors = self._prepare(model)[2]

    def _prepare(self, model: Any) -> tuple[Any, ...]:
        twin = clone(model)
        twin._context = dict(check_context(model.context))
        return twin._prepare(self.table, self.y)

    def resolve(self, model: Any) -> list[Density]:
        _, _, priors, described = self._prepare(model)
        terms = [covariance_density(described["prior"], len(priors.n_fixed))]
        terms += [covariance_density(each, 1) for each in described["dispersion_prior"].values()]
        means = np.tile([priors.mean_loc, priors.mean_precision], priors.n_components)
        terms.append(_normal(*means))
        if len(priors.owners):
            terms.append(_normal(priors.shift_mean, priors.shift_precision))
        for q, count in enumerate(priors.n_fixed):
            own = np.array([priors.coef_mean[q], priors.coef_precision[q]])
            slopes = np.tile(own[:, -1:], priors.max_knots + priors.degree)
            terms += [_normal(*own[:, :count]), _normal(*slopes, sign=priors.direction[q])]
        return terms

    def values(self, fitted: Any) -> list[Floats]:
        draws, priors = fitted._posterior.draws, self.priors
        count = len(draws.sds)
        found = [draws.roots, *draws.sds.reshape(count, -1).T[:, :, None, None]]
        found.append(draws.means.reshape(count, -1))
        if len(priors.owners):
            found.append(draws.shifts.sum(axis=1))
        for q, n_fixed in enumerate(priors.n_fixed):
            is_used = np.arange(draws.slopes.shape[2]) < draws.n_knots[:, [q]] + priors.degree
            found += [draws.coef[:, q, :n_fixed], np.where(is_used, draws.slopes[:, q], np.nan)]
        return found

    def check(self, model: Any, picks: Picks) -> None:
        spec, persons, _, described = self._prepare(model)
        fields = zip(*(fitted._posterior.draws.take(at) for fitted, at in picks), strict=True)
        joined: list[Any] = [None if each[0] is None else np.concatenate(each) for each in fields]
        given = prior_conflicts.given(model)
        check_priors(spec, persons.measures, described, given, SplineDraws(*joined))

    def held_out(
        self, fitted: Any, X: Any, y: Any, by: str | None, weights: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        kept, first = fitted._posterior.kept, 0
        sample, table = fitted._sample(len(kept)), fitted._table(X)
        for values in fitted._log_likelihoods(sample, table, y, by, "conditional", None)[1]:
            yield kept, first + np.arange(values.shape[1]), values
            first += values.shape[1]


def _normal(mean: Floats, precision: Floats, *, sign: int = 0) -> Density:
    """Describe normal priors, which are cut off at 0 if the curve has a direction."""
    # A draw's number of slopes varies, so each one's constant counts.
    with np.errstate(divide="ignore"):
        constants = np.log(precision / (2 * np.pi)) / 2
    constants -= special.log_ndtr(sign * mean * np.sqrt(precision)) if sign else 0.0
    log = functools.partial(_log_normal, mean, precision, np.where(precision > 0, constants, 0.0))
    return Density((mean.tobytes(), precision.tobytes()), log, centre=mean)


def _log_normal(mean: Floats, precision: Floats, constants: Floats, values: Floats) -> Floats:
    return np.nansum(constants - precision * (values - mean) ** 2 / 2, axis=1)
