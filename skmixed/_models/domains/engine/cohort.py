"""The exact log-likelihood of the observed cells, in one quick pass over the persons.

V is diagonal plus two nested levels, so a domain's outcomes enter through s = sum 1/ve and
t = sum e/ve alone, as in `persons`.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, ints
from skmixed._engine.elementary import log
from skmixed._engine.jit import inner, kernel
from skmixed._models.domains.engine.layout import ParameterLayout

_BLOCK = 256


class Cohort(NamedTuple):
    """The persons in blocks, on the last axis so that loops vectorise across them."""

    x: Floats  # (blocks, P padded with zeros to a multiple of 4, persons)
    y: Floats  # (blocks, J, persons): NaN where missing, and the outcomes in `order`
    order: Ints  # the outcomes, domain by domain
    counts: Floats  # (J,): each outcome's observed cells


def cohort(domain: Ints, predictors: Floats, y: Floats) -> Cohort:
    """Lay the persons out. Those who fill the last block have no outcomes."""
    spare, order = -len(y) % _BLOCK, np.argsort(domain, kind="stable")
    padded = (
        np.pad(predictors, ((0, spare), (0, -predictors.shape[1] % 4))),
        np.pad(y[:, order], ((0, spare), (0, 0)), constant_values=np.nan),
    )
    x, blocks = (each.reshape(-1, _BLOCK, each.shape[1]).mT.copy() for each in padded)
    return Cohort(x, blocks, ints(order), (~np.isnan(y)).sum(axis=0, dtype=float))


class CohortSpace(NamedTuple):
    """Workspace of `log_likelihood`."""

    b: Floats  # (J, padded P)
    sums: Floats  # (6, persons of a block)


def cohort_space(persons: Cohort) -> CohortSpace:
    """Allocate one chain's workspace."""
    return CohortSpace(np.zeros((len(persons.order), persons.x.shape[1])), np.zeros((6, _BLOCK)))


@inner
def _add_outcome(x: Floats, y: Floats, b: Floats, weight: float, sums: Floats) -> float:
    """Add an outcome to its domain's s and t, and return its weighted squared residuals."""
    rest, s, t, squares = sums[0], sums[1], sums[2], 0.0
    if len(b) > 4:
        for i in range(len(y)):
            rest[i] = 0.0
    for k in range(4, len(b), 4):
        x0, x1, x2, x3 = x[k], x[k + 1], x[k + 2], x[k + 3]
        b0, b1, b2, b3 = b[k], b[k + 1], b[k + 2], b[k + 3]
        for i in range(len(y)):
            rest[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
    x0, x1, x2, x3, b0, b1, b2, b3 = x[0], x[1], x[2], x[3], b[0], b[1], b[2], b[3]
    for i in range(len(y)):
        e = y[i] - (rest[i] + b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i])
        seen = not math.isnan(e)
        e = e if seen else 0.0
        s[i] += weight if seen else 0.0
        t[i] += weight * e
        squares += e * e
    return weight * squares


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


@kernel
def log_likelihood(
    layout: ParameterLayout, persons: Cohort, state: Floats, space: CohortSpace
) -> float:
    """Return the log density of the observed cells, less its constant."""
    domain, order, b, sums = layout.domain, persons.order, space.b, space.sums
    variances = state[len(state) - 1 - layout.n_domains - len(domain) :]
    residual, product, total = variances[1 + layout.n_domains :], sums[5], 0.0
    for j in range(len(domain)):
        total += persons.counts[j] * math.log(residual[j])
        for k in range(len(layout.position)):
            b[j, k] = state[layout.position[k, j]]
    for block in range(len(persons.y)):
        x, y, deviance, m = persons.x[block], persons.y[block], 0.0, 0
        for i in range(len(product)):
            sums[1, i] = sums[2, i] = 0.0
            product[i] = 1.0
        for d in range(layout.n_domains + 1):
            while m < len(order) and domain[order[m]] == d:
                deviance += _add_outcome(x, y[m], b[order[m]], 1.0 / residual[order[m]], sums)
                m += 1
            # After the domains' effects comes r.
            last = d == layout.n_domains
            v, own, outer = (variances[0], 3, 1) if last else (variances[1 + d], 1, 3)
            deviance -= _integrate(
                v, sums[own], sums[own + 1], sums[outer], sums[outer + 1], product
            )
            # Within the bounds of `slicing`, eight factors cannot overflow.
            if last or d % 8 == 7:
                for i in range(len(product)):
                    deviance += log(product[i])
                    product[i] = 1.0
        total += deviance
    return -0.5 * total
