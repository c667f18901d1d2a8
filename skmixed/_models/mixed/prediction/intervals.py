"""Equal-tailed intervals for the mean response and for a new observation."""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.mixture import mixture_quantiles
from skmixed._models.mixed.prediction.given import GivenRows
from skmixed._models.mixed.prediction.mixtures import PredictorMixture, alike, mixtures
from skmixed._models.mixed.prediction.quantiles import (
    KNOTS,
    Predictive,
    in_range,
    response_quantile,
    three_points,
)
from skmixed._models.mixed.prediction.rows import AVERAGED, FITTED, GIVEN, EncodedRows
from skmixed._models.mixed.prediction.student import as_problem, student_bounds, with_given
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed.families import Family

# Draws for an interval: at least so many, and so many beyond each of its ends.
_DRAWS, _IN_A_TAIL = 512, 12.5
_COPIES = 4


def intervals(
    fit: MixedFit,
    families: Sequence[Family],
    rows: EncodedRows,
    evidence: GivenRows | None,
    tail: float,
    observation: bool,
) -> Floats:
    """Return the bounds as (input rows, outcomes, 2)."""
    out, levels = rows.blank(2), np.array([tail, 1 - tail])
    most = max(_DRAWS, round(_IN_A_TAIL / tail))
    inference = fit.inference()
    for part in alike(rows):
        if inference is not None:
            out[part.position, 0] = student_bounds(
                fit, inference, part, evidence, tail, observation
            )
            continue
        j, first = part.outcome[0], part.take(slice(1))
        family, error = families[j], np.zeros(rows.n_input)
        if fit.uncertainty is not None:
            error[part.position] = estimation_variance(fit, part, evidence)
        # With nothing to smooth them, the draws' own quantiles need every draw.
        smooth = observation or first.uses(AVERAGED)[0] or first.uses(GIVEN)[0]
        for each in mixtures(fit, part, evidence, most if smooth else None):
            at = each.rows.position
            if fit.uncertainty is not None:
                own = 0.0 if each.variance is None else each.variance
                each = each._replace(variance=own + error[at, None, None])
            if not observation:
                out[at, j] = np.sort(in_range(family, _quantiles(each, levels), each.mean), axis=1)
            elif family.is_linear:
                noise = each.dispersion[:, None] / each.rows.size[:, None, None]
                total = noise if each.variance is None else noise + each.variance
                out[at, j] = _quantiles(each._replace(variance=total), levels)
            else:
                predictive = _predictive(family, each)
                for side, level in enumerate(levels):
                    out[at, j, side] = response_quantile(predictive, level) * (each.rows.size > 0)
    return out


def estimation_variance(fit: MixedFit, rows: EncodedRows, evidence: GivenRows | None) -> Floats:
    """Return the variance that a likelihood fit's errors in beta and the modes add to eta."""
    assert fit.uncertainty is not None
    if fit.directions is not None and not any(
        rows.uses(s).any() for s in (FITTED, AVERAGED, GIVEN)
    ):
        # The summary's own errors, which also count those of the variances.
        return ((rows.X @ fit.directions.coef.T) ** 2).sum(axis=1)
    problem = as_problem(fit, rows)
    if evidence is not None and rows.uses(GIVEN).any():
        problem = with_given(fit, rows, evidence, fit.parameters)
    return fit.uncertainty.variance(problem, [source == FITTED for source in rows.sources])


def _predictive(family: Family, mixture: PredictorMixture) -> Predictive:
    """Split the predictor into its regression on the dispersion and an independent remainder."""
    rows, mean, _, weight, dispersion = mixture
    phis, shares = three_points(dispersion)
    x, points = dispersion**0.25 - (dispersion**0.25).mean(), phis**0.25 - shares @ phis**0.25
    by_draw = (mean if weight is None else mean * weight).sum(axis=2)
    slope = by_draw @ x[:, None] / (x @ x) if len(phis) > 1 else np.zeros((len(mean), 1))
    knots = _knots(mixture._replace(mean=mean - (slope * x)[:, :, None]))
    return Predictive(family, knots, slope * points, rows.size + (rows.size == 0), phis, shares)


def _knots(mixture: PredictorMixture) -> Floats:
    """Return the quantiles at `KNOTS`. A smooth mixture's are interpolated from a few."""
    if mixture.variance is None or mixture.weight is not None or mixture.mean.shape[1] == 1:
        return _quantiles(mixture, special.ndtr(KNOTS))
    few = KNOTS[::2]
    knots = PchipInterpolator(few, _quantiles(mixture, special.ndtr(few)), axis=1)(KNOTS)
    # Narrow components make the quantiles ragged, which would move the mean.
    return knots + mixture.mean.mean(axis=1) - knots @ special.softmax(-0.5 * KNOTS**2)[:, None]


def _quantiles(mixture: PredictorMixture, levels: Floats) -> Floats:
    """Return the quantiles of each row's mixture, shape (n, levels)."""
    _, mean, variance, weight, _ = mixture
    n, count = len(mean), mean[0].size
    sd = np.zeros((n, 1, 1)) if variance is None else np.sqrt(variance)
    if count == 1:
        return mean[:, 0] + sd[:, 0] * special.ndtri(levels)
    if weight is None and variance is None:
        ordered, place = np.sort(mean[:, :, 0], axis=1), levels * (count - 1)
        below = np.minimum(place.astype(int), count - 2)
        return ordered[:, below] + (ordered[:, below + 1] - ordered[:, below]) * (place - below)
    if weight is None:
        floor = 1e-9 * mean.std(axis=1) + 1e-150
        return mixture_quantiles(mean[:, :, 0], np.maximum(sd[:, :, 0], floor), levels.tolist())
    # Otherwise spread each component over its share of evenly spaced normal quantiles.
    copies = 1 if variance is None else _COPIES
    turn = np.argsort(np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1))
    z = special.ndtri((np.arange(copies) + (turn[:, None] + 0.5) / count) / copies)
    points = (mean[..., None] + sd[..., None] * z.reshape(*mean.shape[1:], copies)).reshape(n, -1)
    out = np.empty((n, len(levels)))
    for i, (values, order) in enumerate(zip(points, points.argsort(axis=1), strict=True)):
        mass = weight[i].ravel()[order // copies]
        out[i] = np.interp(levels * mass.sum(), mass.cumsum() - mass / 2, values[order])
    return out
