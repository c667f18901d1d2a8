"""The probabilities of ordered classes."""

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.predictive.averages import draw_average, normal_average
from skmixed._models.mixed.prediction.batches import batch_means, is_large
from skmixed._models.mixed.prediction.designs import Design
from skmixed._models.mixed.prediction.given import GivenRows
from skmixed._models.mixed.prediction.mixtures import PredictorMixture, alike, mixtures
from skmixed._models.mixed.prediction.related.ties import aligned
from skmixed._models.mixed.prediction.rows import EncodedRows
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed.families import Ordinal

_DRAWS = 512


def class_probabilities(
    fit: MixedFit, family: Ordinal, rows: EncodedRows, evidence: GivenRows | None
) -> Floats:
    """Return the probabilities of one outcome's rows, as (input rows, classes)."""
    fit = aligned(fit, rows)
    out = np.full((rows.n_input, len(family.scores)), np.nan)
    for part in alike(rows):
        if is_large(fit, part):
            out[part.position] = found = _batch_probabilities(fit, family, part)
            part = part.where(np.isnan(found[:, 0]))
        for each in mixtures(fit, part, evidence, _DRAWS, spread=False) if len(part) else ():
            out[each.rows.position] = probabilities(family, each)
    return out


def _batch_probabilities(fit: MixedFit, family: Ordinal, rows: EncodedRows) -> Floats:
    """Return a large batch's (n, classes), with NaN for the rows that need the draws."""
    cuts = range(rows.X.shape[1])[rows.thresholds[int(rows.outcome[0])]]
    gaps = rows.under(Design(-rows.X, -rows.offset, tuple(-each for each in rows.Z)))
    below, above = np.zeros((2, len(cuts) + 2, len(rows)))
    below[-1] = above[0] = 1.0
    for k, column in enumerate(cuts, 1):
        gaps.X[:, column] = 1.0
        below[k] = batch_means(fit, gaps, family.noise_code)
        above[k] = 1 - below[k]
        if (sure := below[k] > 1 - 1e-6).any():
            above[k, sure] = batch_means(fit, gaps.where(sure), family.noise_code, event=False)
        gaps.X[:, column] = 0.0
    return _between(below.T, above.T)


def probabilities(
    family: Ordinal, mixture: PredictorMixture, errors: Floats | None = None
) -> Floats:
    """Return the mixture's (n, classes), with any `errors`: the predictors' covariance."""
    n, count, link = len(mixture.mean), len(mixture.extras), family.noise_code
    below, above = np.zeros((n, count + 2)), np.zeros((n, count + 2))
    below[:, -1] = above[:, 0] = 1.0
    for k, (threshold, _) in enumerate(mixture.extras, 1):
        gap, variance, weight = threshold - mixture.mean, mixture.variance, mixture.weight
        if errors is not None:
            own = np.abs(errors[:, 0, 0] - 2 * errors[:, k, 0] + errors[:, k, k])[:, None, None]
            variance = own if variance is None else variance + own
        below[:, k] = _pooled(link, gap, variance, weight, event=True)
        above[:, k] = 1 - below[:, k]
        # Close to 1, the subtraction would lose the upper classes.
        if (sure := below[:, k] > 0.99).any():
            some = (None if each is None else each[sure] for each in (variance, weight))
            above[sure, k] = _pooled(link, gap[sure], *some, event=False)
    return _between(below, above)


def _between(below: Floats, above: Floats) -> Floats:
    """Return the classes' probabilities, given those below and above each of their limits."""
    found = np.where(below[:, 1:] <= 0.5, np.diff(below), -np.diff(above)).clip(0.0)
    return found / found.sum(axis=1, keepdims=True)


def means_by_draw(family: Ordinal, mixture: PredictorMixture, level: int | None) -> Floats:
    """Return the probability of the class at this position, or the mean score, as (n, draws)."""
    scores = np.array(family.scores) if level is None else np.arange(len(family.scores)) == level
    total = np.full(mixture.mean.shape, float(scores[-1]))
    for step, (threshold, _) in zip(np.diff(1.0 * scores), mixture.extras, strict=True):
        if step:
            gap = threshold - mixture.mean
            total -= step * normal_average(family.noise_code, gap, mixture.variance)
    return total[:, :, 0]


def _pooled(
    link: int, gap: Floats, variance: Floats | None, weight: Floats | None, *, event: bool
) -> Floats:
    if variance is None and weight is None:
        return draw_average(link, gap[:, :, 0], event)
    shares = normal_average(link, gap, variance, event)
    return (shares if weight is None else shares * weight).sum(axis=2).mean(axis=1)
