"""Invert V, and update the person variances with the persons' effects integrated out.

Each variance v belongs to one component: r, a u_d or an e_j. Within a pattern, let a'e be that
component's generalised least-squares estimate from a person's residuals e. It is N(0, v + t), where
neither a nor t depends on v, and it is all that the person says about v. So v's log-likelihood is

    -1/2 sum over patterns of  n log(v + t) + a'Ea / (v + t),    E = sum of e e'.

a and t are sums of positive terms, so they stay accurate however small a variance becomes.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner
from skmixed._engine.priors import PriorTable, log_prior_variance
from skmixed._models.domains.engine import slicing
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import Patterns

_SLICE_WIDTH = 1.0


class VarianceSpace(NamedTuple):
    """Workspace of this module's kernels."""

    scatter: Floats  # (patterns, J, J): E
    half_way: Floats  # (P, J)
    weights: Floats  # (J,): 1 / ve where an outcome counts, else 0
    contrast: Floats  # (J,): a
    totals: Floats  # (D,): s, the sum of a domain's weights
    damping: Floats  # (D,): c = 1 / (1 + vu s)
    noise: Floats  # (patterns,): t
    squares: Floats  # (patterns,): a'Ea
    counts: Floats  # (patterns,): n, or 0 where the component is not seen
    slice_state: slicing.Slice


def variance_space(layout: ParameterLayout, n_patterns: int) -> VarianceSpace:
    """Allocate one chain's workspace."""
    n_outcomes = len(layout.domain)
    return VarianceSpace(
        scatter=np.zeros((n_patterns, n_outcomes, n_outcomes)),
        half_way=np.zeros(layout.position.shape),
        weights=np.zeros(n_outcomes),
        contrast=np.zeros(n_outcomes),
        totals=np.zeros(layout.n_domains),
        damping=np.zeros(layout.n_domains),
        noise=np.zeros(n_patterns),
        squares=np.zeros(n_patterns),
        counts=np.zeros(n_patterns),
        slice_state=slicing.Slice.new(),
    )


@inner
def _weigh(
    domain: Ints, variances: Floats, present: Floats, left_out: int, space: VarianceSpace
) -> None:
    """Set the weights, totals and damping of a pattern's outcomes other than `left_out`."""
    weights, totals = space.weights, space.totals
    residual = variances[1 + len(totals) :]
    for j in range(len(domain)):
        weights[j] = present[j] / residual[j]
    if 0 <= left_out < len(domain):
        weights[left_out] = 0.0
    for d in range(len(totals)):
        totals[d] = 0.0
    for j in range(len(domain)):
        totals[domain[j]] += weights[j]
    for d in range(len(totals)):
        space.damping[d] = 1.0 / (1.0 + variances[1 + d] * totals[d])


@inner
def invert(
    domain: Ints, variances: Floats, present: Floats, precision: Floats, space: VarianceSpace
) -> None:
    """Write the inverse of V's observed block, padded with zeros, by Woodbury's identity."""
    weights, loading, damping = space.weights, space.contrast, space.damping
    _weigh(domain, variances, present, len(domain), space)
    information = 1.0 / variances[0]
    for j in range(len(domain)):
        loading[j] = weights[j] * damping[domain[j]]
        information += loading[j]
    for j in range(len(domain)):
        overall, within = loading[j] / information, loading[j] * variances[1 + domain[j]]
        for m in range(len(domain)):
            shared = within * weights[m] if domain[m] == domain[j] else 0.0
            precision[j, m] = -overall * loading[m] - shared
        precision[j, j] += weights[j]


@inner
def _residual_scatter(products: Floats, b: Floats, half_way: Floats, scatter: Floats) -> None:
    """E = Y'Y - B'H - H'B, with H = F'Y - F'F B / 2."""
    n_predictors, n_outcomes = b.shape
    for k in range(n_predictors):
        for j in range(n_outcomes):
            half_way[k, j] = products[k, n_predictors + j]
        for other in range(n_predictors):
            half = 0.5 * products[k, other]
            for j in range(n_outcomes):
                half_way[k, j] -= half * b[other, j]
    for j in range(n_outcomes):
        row, raw = scatter[j], products[n_predictors + j, n_predictors:]
        for m in range(n_outcomes):
            row[m] = raw[m]
        for k in range(n_predictors):
            left, right = b[k, j], half_way[k, j]
            for m in range(n_outcomes):
                row[m] -= left * half_way[k, m] + right * b[k, m]


@inner
def _contrast(
    domain: Ints, variances: Floats, present: Floats, which: int, space: VarianceSpace
) -> float:
    """Set a for person variance `which` and return t; NaN if the pattern does not see it."""
    weights, a, totals, damping = space.weights, space.contrast, space.totals, space.damping
    outcome = which - 1 - len(totals)
    own = domain[outcome] if outcome >= 0 else which - 1
    _weigh(domain, variances, present, outcome, space)
    others = 0.0
    for d in range(len(totals)):
        if d != own:
            others += totals[d] * damping[d]
    if which == 0:
        # r: the weighted mean of all the outcomes.
        noise = 1.0 / others
        elsewhere, here = noise, 0.0
    elif outcome < 0:
        # u_d: its domain's weighted mean, less r as the other domains predict it.
        if totals[own] == 0.0:
            return math.nan
        unknown = 1.0 / (1.0 / variances[0] + others)
        elsewhere, here = -unknown, 1.0 / totals[own]
        noise = here + unknown
    else:
        # e_j: its outcome, less r + u_d as the other outcomes predict it.
        if present[outcome] == 0.0:
            return math.nan
        unknown = 1.0 / (1.0 / variances[0] + others + totals[own] * damping[own])
        noise = damping[own] * (variances[1 + own] + damping[own] * unknown)
        elsewhere, here = -damping[own] * unknown, -noise
    for j in range(len(domain)):
        a[j] = weights[j] * (here if domain[j] == own else elsewhere * damping[domain[j]])
    if outcome >= 0:
        a[outcome] = 1.0
    return noise


@inner
def update_variances(
    domain: Ints,
    data: Patterns,
    products: Floats,
    b: Floats,
    variances: Floats,
    table: PriorTable,
    rows: Ints,
    space: VarianceSpace,
    rng: np.random.Generator,
) -> None:
    """Slice-sample each person variance in turn, given the coefficients."""
    a, noise, squares, counts = space.contrast, space.noise, space.squares, space.counts
    state = space.slice_state
    for p in range(len(counts)):
        _residual_scatter(products[p], b, space.half_way, space.scatter[p])
    for which in range(len(variances)):
        if rows[which] < 0:
            continue
        for p in range(len(counts)):
            noise[p] = _contrast(domain, variances, data.present[p], which, space)
            counts[p] = 0.0 if math.isnan(noise[p]) else data.counts[p]
            total, scatter = 0.0, space.scatter[p]
            for j in range(len(a)):
                product = 0.0
                for m in range(len(a)):
                    product += scatter[j, m] * a[m]
                total += a[j] * product
            squares[p] = max(total, 0.0)
        slicing.begin(state, variances[which], _SLICE_WIDTH)
        while True:
            v = slicing.trial(state)
            density = log_prior_variance(table, rows[which], v)
            for p in range(len(counts)):
                if counts[p] > 0.0:
                    spread = v + noise[p]
                    density -= 0.5 * (counts[p] * math.log(spread) + squares[p] / spread)
            if slicing.finished(state, density, rng):
                break
        variances[which] = v
