"""Updates of one quantity's true values, alone or carried along with a change of parameters.

Given the labels and the other quantities, each true value has a normal prior. Joined with the
gold standard that gives a normal `base`; the cheap measure then multiplies it by
exp(-o (target - s(x))^2 / 2), with o the precision of the person's mean and `target` that mean
less the fixed part. Every loop runs over persons, so that it vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine import elementary
from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner
from skmixed._engine.priors import PriorTable, log_prior_variance
from skmixed._models.measurement_error.engine.spline import copy, evaluate


class Conditional(NamedTuple):
    """One quantity's data, and the vectors that describe each true value given all else."""

    n_gold: Floats
    gold: Floats
    n_cheap: Floats
    prior_mean: Floats
    prior_precision: Floats
    base_mean: Floats
    base_precision: Floats
    target: Floats


@inner
def set_base(given: Conditional, gold_variance: float) -> None:
    """Join the prior and the gold standard."""
    scale = 1.0 / gold_variance
    for i in range(len(given.gold)):
        given.base_precision[i] = given.prior_precision[i] + given.n_gold[i] * scale
    for i in range(len(given.gold)):
        gain = given.n_gold[i] * scale / given.base_precision[i]
        given.base_mean[i] = given.prior_mean[i] + gain * (given.gold[i] - given.prior_mean[i])


@inner
def set_target(columns: Floats, n_fixed: int, coef: Floats, target: Floats) -> None:
    """Subtract the fixed part from the response, which follows it in `columns`."""
    copy(columns[n_fixed], target)
    for c in range(n_fixed):
        factor, column = coef[c], columns[c]
        for i in range(len(target)):
            target[i] -= factor * column[i]


@inner
def update_values(
    given: Conditional,
    cheap_variance: float,
    edges: Floats,
    k: int,
    curve: Floats,
    x: Floats,
    scratch: Floats,
    rng: np.random.Generator,
) -> None:
    """Take two Metropolis-Hastings steps for each true value; leave s(x), s'(x) in `scratch`.

    The first proposes from the base, and so can jump between modes. The second linearises the
    curve at the current value, and is an exact draw when the curve is straight.
    """
    n, scale = len(x), 1.0 / cheap_variance
    value, slope, new, new_value, new_slope = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    noise, odds = scratch[5], scratch[6]
    mean, precision, target = given.base_mean, given.base_precision, given.target
    evaluate(edges, k, curve, x, value, slope)
    for step in range(k + curve.shape[1] == 2, 2):
        for i in range(n):
            noise[i] = rng.standard_normal()
        used = scale * step
        for i in range(n):
            o = used * given.n_cheap[i]
            inverse = 1.0 / (precision[i] + o * slope[i] * slope[i])
            pull = precision[i] * (mean[i] - x[i]) + o * slope[i] * (target[i] - value[i])
            new[i] = x[i] + pull * inverse + noise[i] * np.sqrt(inverse)
        evaluate(edges, k, curve, new, new_value, new_slope)
        for i in range(n):
            o, miss, new_miss = (
                scale * given.n_cheap[i],
                target[i] - value[i],
                target[i] - new_value[i],
            )
            gap, new_gap = mean[i] - x[i], mean[i] - new[i]
            forward = precision[i] + step * o * slope[i] * slope[i]
            backward = precision[i] + step * o * new_slope[i] * new_slope[i]
            pull = precision[i] * new_gap + step * o * new_slope[i] * new_miss
            back = (x[i] - new[i]) * backward - pull
            twice = precision[i] * (gap * gap - new_gap * new_gap) + noise[i] * noise[i]
            twice += o * (miss * miss - new_miss * new_miss) - back * back / backward
            odds[i] = elementary.exp(twice) * backward / forward
        for i in range(n):
            noise[i] = rng.random()
        for old, proposed in ((x, new), (value, new_value), (slope, new_slope)):
            for i in range(n):
                kept, offered = old[i], proposed[i]
                old[i] = offered if noise[i] * noise[i] < odds[i] else kept


@inner
def _carry(
    given: Conditional,
    gold_variance: float,
    cheap_variance: float,
    edges: Floats,
    k: int,
    curve: Floats,
    x: Floats,
    scores: Floats,
    place: bool,
    scratch: Floats,
) -> float:
    """Return the log density of the data and `scores`, but for terms in the variances alone.

    Linearising the curve at the base mean gives each true value a centre and an sd, which depend
    on the parameters but not on that value, and x = centre + sd * score. This sets x from the
    scores if `place`, or else the scores from x. Changing parameters at fixed scores carries the
    true values along; for a straight curve it is the same as integrating them out.
    """
    n, scale = len(x), 1.0 / cheap_variance
    value, slope, centre, sd, fitted = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    set_base(given, gold_variance)
    evaluate(edges, k, curve, given.base_mean, value, slope)
    for i in range(n):
        o = scale * given.n_cheap[i]
        sd[i] = 1.0 / np.sqrt(given.base_precision[i] + o * slope[i] * slope[i])
    for i in range(n):
        pull = scale * given.n_cheap[i] * slope[i] * (given.target[i] - value[i])
        centre[i] = given.base_mean[i] + pull * sd[i] * sd[i]
    if place:
        for i in range(n):
            x[i] = centre[i] + sd[i] * scores[i]
    else:
        for i in range(n):
            scores[i] = (x[i] - centre[i]) / sd[i]
    evaluate(edges, k, curve, x, fitted, slope)
    total, gold_scale = 0.0, 1.0 / gold_variance
    for i in range(n):
        gap, error, miss = (
            x[i] - given.prior_mean[i],
            x[i] - given.gold[i],
            given.target[i] - fitted[i],
        )
        squares = (
            given.prior_precision[i] * gap * gap + gold_scale * given.n_gold[i] * error * error
        )
        total += elementary.log(sd[i]) - 0.5 * (squares + scale * given.n_cheap[i] * miss * miss)
    return total


@inner
def carry_variances(
    given: Conditional,
    table: PriorTable,
    q: int,
    totals: Floats,
    gain: float,
    edges: Floats,
    k: int,
    curve: Floats,
    x: Floats,
    sds: Floats,
    n_moves: int,
    scratch: Floats,
    rng: np.random.Generator,
) -> None:
    """Update quantity q's two error sds, carrying the true values along.

    Without replicates the data fix gain * gold + cheap, `gain` being a typical squared slope, and
    say little of gold / cheap. So the steps are in the logs of those two, a map of Jacobian 1.
    """
    scores, new, current = scratch[5], scratch[6], 0.0
    copy(x, new)
    # Move -1 finds the scores and the current density.
    for move in range(-1, n_moves):
        gold, cheap = sds[0, q] ** 2, sds[1, q] ** 2
        if move >= 0:
            total = (gain * gold + cheap) * math.exp(rng.standard_normal() / math.sqrt(len(x)))
            ratio = gold / cheap * math.exp(3.0 * rng.random() * rng.standard_normal())
            cheap = total / (gain * ratio + 1.0)
            gold = ratio * cheap
        proposed = _carry(given, gold, cheap, edges, k, curve, new, scores, move >= 0, scratch)
        for measure in range(2):
            variance, count, squares = (
                cheap if measure else gold,
                totals[measure, q, 0],
                totals[measure, q, 1],
            )
            proposed += (1.0 - 0.5 * count) * math.log(variance) - 0.5 * squares / variance
            proposed += log_prior_variance(table, 1 + measure * sds.shape[1] + q, variance)
        if move < 0 or proposed - current > -rng.standard_exponential():
            sds[0, q], sds[1, q], current = math.sqrt(gold), math.sqrt(cheap), proposed
            copy(new, x)
