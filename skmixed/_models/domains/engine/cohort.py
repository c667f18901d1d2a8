"""The exact log-likelihood of the observed cells, in one quick pass over the persons.

V is diagonal plus two nested levels, so a domain's outcomes enter through s = sum 1/ve and
t = sum e/ve alone, as in `persons`.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints, on_cache_line
from skmixed._engine.elementary import log
from skmixed._engine.jit import inner
from skmixed._models.domains.engine.layout import ParameterLayout

_BLOCK = 288


class Cohort(NamedTuple):
    """The persons in blocks, on the last axis so that loops vectorise across them."""

    x: Floats  # (blocks, P padded with zeros to a multiple of 4, persons)
    y: Floats  # (blocks, J, persons): NaN where missing, and the outcomes in `order`
    order: Ints  # the outcomes, domain by domain
    starts: Ints  # (D + 2,): where each domain begins among them, and then no more outcomes for r
    counts: Floats  # (J,): each outcome's observed cells
    products: Floats  # (J, P + 1, P + 1): those cells' cross-products of (F, y)


def cohort(domain: Ints, predictors: Floats, y: Floats) -> Cohort:
    """Lay the persons out. Those who fill the last block have no outcomes."""
    spare, order = -len(y) % _BLOCK, np.argsort(domain, kind="stable")
    padded = (
        np.pad(predictors, ((0, spare), (0, -predictors.shape[1] % 4))),
        np.pad(y[:, order], ((0, spare), (0, 0)), constant_values=np.nan),
    )
    x, blocks = (on_cache_line(each.reshape(-1, _BLOCK, each.shape[1]).mT) for each in padded)
    starts = np.searchsorted(domain[order], np.arange(domain.max() + 3))
    seen, products = ~np.isnan(y), []
    for j in order:
        own = np.column_stack([predictors, y[:, j]]).compress(seen[:, j], axis=0)
        products.append(own.T @ own)
    counts = floats(seen.sum(axis=0)[order])
    return Cohort(x, blocks, ints(order), ints(starts), counts, floats(products))


class CohortSpace(NamedTuple):
    """Workspace of `log_likelihoods`."""

    b: Floats  # (draws, J, padded P)
    weights: Floats  # (draws, J)
    sums: Floats  # (5, persons of a block): a domain's s and t, the same for r, and a determinant
    rest: Floats  # (3, persons of a block)


def cohort_space(persons: Cohort, n_draws: int) -> CohortSpace:
    """Allocate one chain's workspace, for up to so many draws at once."""
    b = np.zeros((n_draws, len(persons.order), persons.x.shape[1]))
    block = on_cache_line(np.zeros((8, _BLOCK)))
    return CohortSpace(b, np.zeros(b.shape[:2]), block[:5], block[5:])


@inner
def _less_later_predictors(x: Floats, y: Floats, b: Floats, out: Floats) -> None:
    """Write an outcome less the part of all but the first four predictors."""
    for i in range(len(y)):
        out[i] = y[i]
    for k in range(4, len(b), 4):
        x0, x1, x2, x3 = x[k], x[k + 1], x[k + 2], x[k + 3]
        b0, b1, b2, b3 = b[k], b[k + 1], b[k + 2], b[k + 3]
        for i in range(len(y)):
            out[i] -= b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]


@inner
def _add_outcomes(x: Floats, y: Floats, b: Floats, weights: Floats, s: Floats, t: Floats) -> None:
    """Add up to three outcomes to their domain's s and t.

    Three at once share their loads and stores. Any that is lacking is the last again, unweighted.
    """
    j, m = min(1, len(y) - 1), len(y) - 1
    x0, x1, x2, x3, ya, yb, yc = x[0], x[1], x[2], x[3], y[0], y[j], y[m]
    a0, a1, a2, a3, wa = b[0, 0], b[0, 1], b[0, 2], b[0, 3], weights[0]
    b0, b1, b2, b3, wb = b[j, 0], b[j, 1], b[j, 2], b[j, 3], weights[j] * (m > 0)
    c0, c1, c2, c3, wc = b[m, 0], b[m, 1], b[m, 2], b[m, 3], weights[m] * (m > 1)
    for i in range(len(s)):
        ea = ya[i] - a0 * x0[i] - a1 * x1[i] - a2 * x2[i] - a3 * x3[i]
        eb = yb[i] - b0 * x0[i] - b1 * x1[i] - b2 * x2[i] - b3 * x3[i]
        ec = yc[i] - c0 * x0[i] - c1 * x1[i] - c2 * x2[i] - c3 * x3[i]
        total, weighted = s[i], t[i]
        if not math.isnan(ea):
            total, weighted = total + wa, weighted + wa * ea
        if not math.isnan(eb):
            total, weighted = total + wb, weighted + wb * eb
        if not math.isnan(ec):
            total, weighted = total + wc, weighted + wc * ec
        s[i], t[i] = total, weighted


@inner
def _integrate(
    variance: float, s: Floats, t: Floats, outer_s: Floats, outer_t: Floats, product: Floats
) -> float:
    """Integrate an effect out of s and t, which move up a level; return the squares explained."""
    explained = 0.0
    for i in range(len(s)):
        narrowing = 1.0 + variance * s[i]
        damping = 1.0 / narrowing
        product[i] *= narrowing
        outer_s[i] += damping * s[i]
        outer_t[i] += damping * t[i]
        explained += damping * t[i] * t[i]
        s[i] = t[i] = 0.0
    return variance * explained


@inner
def _deviance(
    x: Floats,
    y: Floats,
    starts: Ints,
    variances: Floats,
    b: Floats,
    weights: Floats,
    sums: Floats,
    rest: Floats,
) -> float:
    """Return what r and u add to one block's deviance."""
    product, deviance = sums[4], 0.0
    for i in range(len(product)):
        sums[0, i] = sums[1, i] = 0.0
        product[i] = 1.0
    for d in range(len(starts) - 1):
        for m in range(starts[d], starts[d + 1], 3):
            some = y[m : min(m + 3, starts[d + 1])]
            if len(x) > 4:
                for j in range(len(some)):
                    _less_later_predictors(x, some[j], b[m + j], rest[j])
                some = rest[: len(some)]
            _add_outcomes(x, some, b[m:], weights[m:], sums[0], sums[1])
        # After the domains' effects comes r.
        last = d == len(starts) - 2
        v, own, outer = (variances[0], 2, 0) if last else (variances[1 + d], 0, 2)
        deviance -= _integrate(v, sums[own], sums[own + 1], sums[outer], sums[outer + 1], product)
        # Within the bounds of `slicing`, eight factors cannot overflow.
        if last or d % 8 == 7:
            for i in range(len(product)):
                deviance += log(product[i])
                product[i] = 1.0
    return deviance


@inner
def log_likelihoods(
    layout: ParameterLayout, persons: Cohort, draws: Floats, space: CohortSpace, out: Floats
) -> None:
    """Write the log density of the observed cells under each draw, less its constant."""
    order, (b, weights, sums, rest) = persons.order, space
    first_residual = draws.shape[1] - len(order)
    for k in range(len(draws)):
        out[k] = 0.0
        for m in range(len(order)):
            residual, products = draws[k, first_residual + order[m]], persons.products[m]
            squares = products[-1, -1]
            for p in range(len(layout.position)):
                b[k, m, p] = own = draws[k, layout.position[p, order[m]]]
                squares += own * (own * products[p, p] - 2.0 * products[p, -1])
                for q in range(p):
                    squares += 2.0 * own * products[p, q] * b[k, m, q]
            weights[k, m] = 1.0 / residual
            out[k] -= 0.5 * (persons.counts[m] * math.log(residual) + squares / residual)
    for block in range(len(persons.y)):
        x, y = persons.x[block], persons.y[block]
        for k in range(len(draws)):
            variances = draws[k][first_residual - 1 - layout.n_domains :]
            out[k] -= 0.5 * _deviance(x, y, persons.starts, variances, b[k], weights[k], sums, rest)
