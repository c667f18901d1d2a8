"""The mean response."""

from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.links import IDENTITY, INVERSE, LOG
from skmixed._models.mixed.engine.predictive.averages import draw_average, normal_average
from skmixed._models.mixed.prediction.batches import (
    batch_means,
    batch_medians,
    is_large,
    under_log_link,
)
from skmixed._models.mixed.prediction.classes import class_probabilities
from skmixed._models.mixed.prediction.draws import DRAWS_FOR_MEANS, centre, widest_variance
from skmixed._models.mixed.prediction.given import GivenRows
from skmixed._models.mixed.prediction.joint import Joint
from skmixed._models.mixed.prediction.mixtures import PredictorMixture, alike, mixtures
from skmixed._models.mixed.prediction.related.ties import aligned
from skmixed._models.mixed.prediction.rows import AVERAGED, GIVEN, EncodedRows
from skmixed._models.mixed.prediction.targets import Target, target_of
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed.families import Family

# Summaries of the draws, which add about as much error as the draws' own Monte Carlo error.
_DRAWS_FOR_MEDIANS, _DRAWS_FOR_PARTS = 1023, 511
_STEP = 50_000


def mean_response(
    fit: MixedFit,
    rows: EncodedRows,
    evidence: GivenRows | None,
    *,
    event: bool = True,
    of: str | None = None,
) -> Floats:
    """Return the means as (input rows, outcomes), or their complements if not `event`.

    They are the means `of` one of the `PARTS`, if it is named.
    """
    fit = aligned(fit, rows)
    out = rows.blank()
    for part in alike(rows):
        j, first = part.outcome[0], part.take(slice(1))
        link, averaged, given = (
            part.families[j].link_code,
            first.uses(AVERAGED)[0],
            first.uses(GIVEN)[0],
        )
        family: Any = part.families[j]
        target = target_of(family, of)
        if link == INVERSE and averaged and target.reads[0]:
            _check_no_variance(fit, part)
        if not target.is_mean:
            _target_means(fit, family, target, part, evidence, out[:, j])
            continue
        part = part.under(part.design) if family.predictors else part
        if link == IDENTITY and not given:
            point = centre(fit)
            for start in range(0, len(part), _STEP):
                some = part.take(slice(start, start + _STEP))
                out[some.position, j] = normal_average(link, point.predictor(some), None, event)[
                    :, 0
                ]
        else:
            # These means can be infinite under the posterior, however well the draws behave.
            median = link == INVERSE or (link == LOG and (averaged or given))
            most = None if link == IDENTITY else _DRAWS_FOR_MEDIANS if median else DRAWS_FOR_MEANS
            if link != INVERSE and is_large(fit, part):
                found = (
                    batch_medians(fit, part, event)
                    if median
                    else batch_means(fit, part, link, event)
                )
                out[part.position, j] = found
                part = part.where(np.isnan(found))
            if len(part) and (most is None or median or given):
                for each in mixtures(fit, part, evidence, most, spread=False):
                    out[each.rows.position, j] = _pool(each, link, event, median)
            else:
                _refined_means(fit, part, link, event, out[:, j])
        if part.families[j].is_proportion and link in (IDENTITY, LOG):
            out[:, j] = np.clip(out[:, j], 0.0, 1.0)
    return out


def _target_means(
    fit: MixedFit,
    family: Family,
    target: Target,
    rows: EncodedRows,
    evidence: GivenRows | None,
    out: Floats,
) -> None:
    """Fill in the means of anything but the inverse link, by the same rules."""
    if rows.outcome[0] in rows.thresholds and target.reads[0]:
        ordinal: Any = family
        shares = class_probabilities(fit, ordinal, rows, evidence)[rows.position]
        out[rows.position] = shares @ ordinal.scores
        return
    is_integrated = rows.uses(AVERAGED)[0] or rows.uses(GIVEN)[0]
    # What is not a probability is an exponential, or has one as a factor.
    is_bounded = family.link_code not in (LOG, INVERSE) if target.reads[0] else target.is_share
    median = not is_bounded and (is_integrated or family.link_code == INVERSE)
    if is_large(fit, rows) and (plain := under_log_link(fit, rows, family, target)):
        out[rows.position] = found = batch_medians(*plain) if median else batch_means(*plain, LOG)
        rows = rows.where(np.isnan(found))
    for each in mixtures(fit, rows, evidence, _DRAWS_FOR_PARTS, spread=False) if len(rows) else ():
        means = Joint.of(family, each).average(target)
        out[each.rows.position] = _median(means) if median else means.mean(axis=1)


def _refined_means(fit: MixedFit, rows: EncodedRows, link: int, event: bool, out: Floats) -> None:
    """Fill in the rows' means, using more draws for a row the wider its predictor's posterior."""
    most = DRAWS_FOR_MEANS
    while len(rows):
        again = np.zeros(rows.n_input, bool)
        for each in mixtures(fit, rows, None, most, spread=False):
            at, eta = each.rows.position, each.mean[:, :, 0]
            out[at] = _pool(each, link, event, median=False)
            if (widest := widest_variance(fit, most, eta.shape[1])) < np.inf:
                again[at] = np.vecdot(eta, eta) / most - eta.mean(axis=1) ** 2 > widest
        rows, most = rows.where(again[rows.position]), 4 * most


def _pool(mixture: PredictorMixture, link: int, event: bool, median: bool) -> Floats:
    """Average within each draw, then take the mean or the median across draws."""
    mean, variance, weight = mixture[1:4]
    if median and link == LOG and weight is None and mean.shape[1] % 2:
        # The middle draw is the same on either scale, so only it is exponentiated.
        logs = mean if variance is None else mean + 0.5 * variance
        return normal_average(link, _median(logs[:, :, 0]), None, event)
    if not median and variance is None and weight is None:
        return draw_average(link, mean[:, :, 0], event)
    means = normal_average(link, mean, variance, event)
    means = means[:, :, 0] if weight is None else (means * weight).sum(axis=2)
    return _median(means) if median else means.mean(axis=1)


def _median(values: Floats) -> Floats:
    """Return each row's median. Partitioning at one place is vectorised, unlike `np.median`."""
    half = values.shape[1] // 2
    values.partition(half, axis=1)
    upper = values[:, half]
    return upper if values.shape[1] % 2 else 0.5 * upper + 0.5 * values[:, :half].max(axis=1)


def _check_no_variance(fit: MixedFit, rows: EncodedRows) -> None:
    for f, root in enumerate(fit.parameters.roots):
        terms = rows.terms(f, AVERAGED)
        if terms and (terms[0] @ np.abs(root).max(axis=0)).any():
            raise ValueError(
                "Under the inverse link the mean over a normal group effect does not exist, and "
                "these rows need it (unseen groups, or effects='marginal'). Use effects='zero' for "
                "a typical group, or the log link."
            )
