"""The observed cells' log-likelihood, expanded about one point.

A variance v enters as u = 3c (1 - (1 + (v - v0) / c)^(-1/3)), where c is v0 plus the noise with
which a person shows its component. On that scale its log-likelihood has almost no third derivative.
The largest term beyond the second order is then the change in the coefficients' precision with each
u. That is taken from complete data, in proportion to the information that remains.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats, Ints, floats
from skmixed._engine.jit import inner, scalar
from skmixed._models.domains.engine.coefficients import CoefficientSpace, add_pattern
from skmixed._models.domains.engine.layout import ParameterLayout


class Expansion(NamedTuple):
    """g'x - x'Ax / 2 + sum over the person variances of u |F (B - B0) a|^2 / 2.

    x holds the coefficients' changes, and then each u.
    """

    centre: Floats  # the coefficients and person variances at which x is 0
    gradient: Floats  # g
    information: Floats  # A
    scales: Floats  # c
    contrasts: Floats  # (person variances, J): a
    products: Floats  # (P, P + J): F'F and F'F B0


def expand(layout: ParameterLayout, predictors: Floats, y: Floats, state: Floats) -> Expansion:
    """Expand about a draw. `y` has NaN in its missing cells."""
    coefficients, variances = state[layout.sections()[0]], state[layout.sections()[3]]
    (n_predictors, n_outcomes), b = layout.position.shape, state[layout.position]
    member = layout.domain[:, None] == np.arange(layout.n_domains)
    # V = L diag(variances) L'.
    loadings = np.hstack([np.ones((n_outcomes, 1)), member, np.eye(n_outcomes)])
    size, step = len(variances), max(VALUES_IN_CACHE // (2 * len(variances) ** 2), 16)
    b_score, v_score, traces = np.zeros(b.shape), np.zeros(size), np.zeros(size)
    bb, vb = np.zeros((n_predictors**2, n_outcomes**2)), np.zeros((size, *b.T.shape))
    observed, expected = np.zeros((2, size, size))
    for first in range(0, len(y), step):
        x = predictors[first : first + step]
        residuals = (y[first : first + step] - x @ b).T
        inverse = _inverses(layout, variances, ~np.isnan(residuals))
        weighted = np.einsum("jmi,mi->ji", inverse, np.nan_to_num(residuals))
        half = (loadings.T @ inverse.reshape(n_outcomes, -1)).reshape(size, n_outcomes, -1)
        whole, scores = loadings.T @ half, loadings.T @ weighted
        b_score += (weighted @ x).T
        v_score += (scores**2).sum(axis=1)
        traces += np.einsum("kki->k", whole)
        pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
        bb += pairs.T @ inverse.reshape(-1, len(x)).T
        vb += half @ (scores[:, :, None] * x)
        expected += np.einsum("kli,kli->kl", whole, whole)
        whole *= scores
        observed += np.matmul(whole, scores[:, :, None])[:, :, 0]
    shares = sparse.eye_array(len(coefficients), format="csr")[layout.position.ravel()].T
    bb = bb.reshape(n_predictors, n_predictors, n_outcomes, n_outcomes).swapaxes(1, 2)
    cross = shares @ vb.T.reshape(b.size, size)
    v_score, scales = (v_score - traces) / 2, np.maximum(traces / expected.diagonal(), variances)
    vv = observed - expected / 2 - np.diag(4 * v_score / (3 * scales))
    information = [[shares @ (shares @ bb.reshape(b.size, -1)).T, cross], [cross.T, vv]]
    contrasts = loadings.T @ _inverses(layout, variances, np.ones((n_outcomes, 1)))[:, :, 0]
    remaining = np.sqrt(expected.diagonal() / len(y)) / np.vecdot(contrasts, loadings.T)
    gram = predictors.T @ predictors
    return Expansion(
        centre=np.append(coefficients, variances),
        gradient=np.append(shares @ b_score.ravel(), v_score),
        information=floats(np.block(information)),
        scales=scales,
        contrasts=floats(remaining[:, None] * contrasts),
        products=np.hstack([gram, gram @ b]),
    )


def _inverses(layout: ParameterLayout, variances: Floats, seen: Floats) -> Floats:
    """Return what `invert` does for each column of `seen`, as (J, J, persons)."""
    domain = layout.domain
    within, same = variances[1 + domain, None], domain[:, None] == domain
    weights = floats(seen / variances[-len(domain) :, None])
    loading = weights / (1 + within * (same @ weights))
    overall = loading / (1 / variances[0] + loading.sum(axis=0))
    inverse, (j, m) = -overall[:, None] * loading, np.nonzero(same)
    inverse[j, m] += ((j == m)[:, None] - (within * loading)[j]) * weights[m]
    return inverse


@scalar
def straightened(change: float, scale: float) -> float:
    """Return u, given v - v0 and c."""
    return 3.0 * scale * (1.0 - math.exp(math.log(1.0 + change / scale) / -3.0))


@inner
def locate(expansion: Expansion, state: Floats, x: Floats) -> None:
    """Write a draw's x."""
    centre, scales = expansion.centre, expansion.scales
    n = len(x) - len(scales)
    for a in range(n):
        x[a] = state[a] - centre[a]
    for k in range(len(scales)):
        x[n + k] = straightened(state[len(state) - len(scales) + k] - centre[n + k], scales[k])


@inner
def slope(expansion: Expansion, a: int, x: Floats) -> float:
    """Return the derivative in x[a] of the first two terms."""
    total, row = expansion.gradient[a], expansion.information[a]
    for c in range(len(x)):
        total -= row[c] * x[c]
    return total


@inner
def third_slope(expansion: Expansion, position: Ints, k: int, x: Floats, moved: Floats) -> float:
    """Return what multiplies variance k's u in the third term. `moved` is workspace, of size P."""
    total, contrast, gram = 0.0, expansion.contrasts[k], expansion.products
    for p in range(len(position)):
        own = 0.0
        for j in range(len(contrast)):
            own += x[np.uint64(position[p, j])] * contrast[j]
        moved[p] = own
        total += 0.5 * gram[p, p] * own * own
        for q in range(p):
            total += gram[p, q] * own * moved[q]
    return total


@inner
def add_expansion(
    layout: ParameterLayout,
    expansion: Expansion,
    x: Floats,
    change: Floats,
    space: CoefficientSpace,
) -> None:
    """Add the expansion at x's variances to the coefficients' system; x's others are spoilt."""
    n, system, contrasts = len(layout.group), space.system, expansion.contrasts
    # The linear term is the slope where the coefficients are 0.
    for a in range(n):
        x[a] = -expansion.centre[a]
    for a in range(n):
        for c in range(np.uint64(a), np.uint64(n)):
            system[a, c] += expansion.information[a, c]
        system[a, n] += slope(expansion, a, x)
    for j in range(len(change)):
        row = change[j]
        for m in range(len(row)):
            row[m] = 0.0
        for k in range(len(contrasts)):
            factor, contrast = x[n + k] * contrasts[k, j], contrasts[k]
            for m in range(len(row)):
                row[m] -= factor * contrast[m]
    add_pattern(layout, change, expansion.products, space)
