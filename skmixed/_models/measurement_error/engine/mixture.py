"""The truncated Dirichlet-process mixture of the true values, and covariances under any prior."""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine import elementary
from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner
from skmixed._engine.priors import PriorTable, log_prior
from skmixed._models.measurement_error.engine.small_matrices import cholesky, draw_normal
from skmixed._models.measurement_error.engine.spline import ZERO


class Mixture(NamedTuple):
    """The components, their members and a workspace. `roots` are Cholesky factors of covariances.

    The prior on those is IW(df, scale) if `conjugate`; otherwise that only guides the proposals.
    The means' normal prior has the matrix `mean_precision` and the linear term `mean_pull`.
    """

    concentration: float
    conjugate: bool
    df: float
    scale: Floats
    mean_precision: Floats
    mean_pull: Floats
    weights: Floats
    means: Floats
    roots: Floats
    precisions: Floats
    labels: Ints
    counts: Floats
    sums: Floats
    scatters: Floats
    odds: Floats
    matrices: Floats


@inner
def _invert_root(root: Floats, k: int, out: Floats) -> None:
    """Set the lower triangle of `out` to that of root^-1."""
    for i in range(k):
        out[i, i] = 1.0 / root[i, i]
        for j in range(i):
            total = 0.0
            for c in range(j, i):
                total -= root[i, c] * out[c, j]
            out[i, j] = total * out[i, i]


@inner
def _log_wishart_kernel(root: Floats, k: int, power: float, scale: Floats, spare: Floats) -> float:
    """Return log of |Sigma|^(-power/2) exp(-tr(scale Sigma^-1)/2)."""
    _invert_root(root, k, spare)
    total = 0.0
    for i in range(k):
        total -= power * math.log(root[i, i])
        for a in range(i + 1):
            for b in range(i + 1):
                total -= 0.5 * spare[i, a] * scale[a, b] * spare[i, b]
    return total


@inner
def update_covariance(
    table: PriorTable,
    row: int,
    conjugate: bool,
    df: float,
    scale: Floats,
    count: float,
    scatter: Floats,
    root: Floats,
    matrices: Floats,
    rng: np.random.Generator,
) -> None:
    """Update a covariance's Cholesky factor given the scatter of `count` centred normal vectors.

    The draw under an IW(df, scale) prior is exact if `conjugate`. Otherwise it is a proposal for
    the prior in `table`, and a random walk follows, to reach where that prior's tails go.
    """
    k = len(root)
    new, spare, guide = matrices[0], matrices[1], matrices[2]
    # With enough data the likelihood alone guides best, whatever the prior's scale.
    share = 1.0 if conjugate or count < 2 * k + 4 else 1e-6
    for i in range(k):
        for j in range(k):
            guide[i, j] = share * scale[i, j]
            new[i, j] = guide[i, j] + scatter[i, j] if j <= i else 0.0
    if not cholesky(new, k):
        return
    for i in range(k):
        spare[i, i] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (share * df + count - k + 1 + i)))
        for j in range(i):
            spare[i, j] = rng.standard_normal()
    for i in range(k):
        for j in range(i, -1, -1):
            for c in range(j + 1, i + 1):
                new[i, j] -= new[i, c] * spare[c, j]
            new[i, j] /= spare[j, j]
    current = 0.0 if conjugate else log_prior(table, row, root)
    for step in range(1 if conjugate else 2):
        ratio, power, against = 0.0, share * df + k + 1, guide
        if step == 1:
            ratio, power, against = _perturb(root, count, new, rng), count, scatter
        if not conjugate:
            # Step 0 divides by the guiding prior; step 1 multiplies by the likelihood.
            sign = 2.0 * step - 1.0
            proposed = log_prior(table, row, new)
            ratio += proposed - current
            ratio += sign * _log_wishart_kernel(new, k, power, against, spare)
            ratio -= sign * _log_wishart_kernel(root, k, power, against, spare)
            if not ratio > -rng.standard_exponential():
                continue
            current = proposed
        for i in range(k):
            for j in range(k):
                root[i, j] = new[i, j]


@inner
def _perturb(root: Floats, count: float, new: Floats, rng: np.random.Generator) -> float:
    """Rescale a row of a Cholesky factor, or change one entry; return the log Jacobian."""
    k = len(root)
    for i in range(k):
        for j in range(k):
            new[i, j] = root[i, j]
    i = int(k * rng.random())
    j = int((i + 2) * rng.random())
    step = 1.5 * rng.standard_normal() / math.sqrt(1.0 + count)
    if j < i:
        new[i, j] += step * new[i, i]
        return 0.0
    for c in range(i if j == i else 0, i + 1):
        new[i, c] *= math.exp(step)
    return step * (k - i + 1 if j == i else k + 1)


@inner
def _draw_labels(mixture: Mixture, x: Floats, scratch: Floats, rng: np.random.Generator) -> None:
    n_components, (k, n) = len(mixture.weights), x.shape
    top, score, inverse, labels = scratch[0], scratch[1], mixture.matrices[0], mixture.labels
    for i in range(n):
        top[i] = -np.inf
    for h in range(n_components):
        odds, root = mixture.odds[h], mixture.roots[h]
        _invert_root(root, k, inverse)
        constant = mixture.weights[h]
        for a in range(k):
            constant *= inverse[a, a]
        constant = math.log(constant)
        for i in range(n):
            odds[i] = constant
        for a in range(k):
            for i in range(n):
                score[i] = 0.0
            for b in range(a + 1):
                factor, mean, values = inverse[a, b], mixture.means[h, b], x[b]
                for i in range(n):
                    score[i] += factor * (values[i] - mean)
            for i in range(n):
                odds[i] -= 0.5 * score[i] * score[i]
        for i in range(n):
            top[i] = odds[i] if odds[i] > top[i] else top[i]
    for i in range(n):
        score[i] = 0.0
    for h in range(n_components):
        odds = mixture.odds[h]
        for i in range(n):
            score[i] += elementary.exp(odds[i] - top[i])
            odds[i] = score[i]
    for i in range(n):
        score[i] *= rng.random()
        labels[i] = 0
    for h in range(n_components - 1):
        odds = mixture.odds[h]
        for i in range(n):
            labels[i] += odds[i] < score[i]


@inner
def _log_stick(count: float, beyond: float, concentration: float) -> float:
    rest = concentration + beyond
    return math.lgamma(1.0 + count) + math.lgamma(rest) - math.lgamma(1.0 + count + rest)


@inner
def _draw_weights(mixture: Mixture, rng: np.random.Generator) -> None:
    """Draw the weights, after offering two neighbours a change of places on the stick."""
    counts, alpha, last = mixture.counts, mixture.concentration, len(mixture.counts) - 1
    h = int(last * rng.random())
    beyond = 0.0
    for later in range(h + 2, last + 1):
        beyond += counts[later]
    ratio = 0.0
    for swapped in range(2):
        first, second = counts[h + swapped], counts[h + 1 - swapped]
        chance = _log_stick(first, second + beyond, alpha)
        if h + 1 < last:
            chance += _log_stick(second, beyond, alpha)
        ratio += (2 * swapped - 1) * chance
    if ratio > -rng.standard_exponential():
        means, roots, labels = mixture.means, mixture.roots, mixture.labels
        counts[h], counts[h + 1] = counts[h + 1], counts[h]
        for a in range(means.shape[1]):
            means[h, a], means[h + 1, a] = means[h + 1, a], means[h, a]
            for b in range(a + 1):
                roots[h, a, b], roots[h + 1, a, b] = roots[h + 1, a, b], roots[h, a, b]
        for i in range(len(labels)):
            labels[i] += np.int64(labels[i] == h) - np.int64(labels[i] == h + 1)
    left, beyond = 1.0, float(len(mixture.labels))
    for h in range(last):
        beyond -= counts[h]
        taken, spared = rng.standard_gamma(1.0 + counts[h]), rng.standard_gamma(alpha + beyond)
        mixture.weights[h] = left * taken / (taken + spared)
        left *= spared / (taken + spared)
    mixture.weights[last] = left


@inner
def update_mixture(
    mixture: Mixture, table: PriorTable, x: Floats, scratch: Floats, rng: np.random.Generator
) -> None:
    """Draw the labels, weights, covariances and means given true values x of shape (Q, n)."""
    n_components, (k, n) = len(mixture.weights), x.shape
    labels, counts, means = mixture.labels, mixture.counts, mixture.means
    sums, scatters = mixture.sums, mixture.scatters
    if n_components > 1:
        _draw_labels(mixture, x, scratch, rng)
    for h in range(n_components):
        counts[h] = 0.0
        for a in range(k):
            sums[h, a] = 0.0
            for b in range(k):
                scatters[h, a, b] = 0.0
    for i in range(n):
        counts[np.uint64(labels[i])] += 1.0
    if n_components > 1:
        _draw_weights(mixture, rng)
    for a in range(k):
        for i in range(n):
            label = np.uint64(labels[i])
            sums[label, a] += x[a, i]
            scratch[a, i] = x[a, i] - means[label, a]
        for b in range(a + 1):
            for i in range(n):
                scatters[np.uint64(labels[i]), a, b] += scratch[a, i] * scratch[b, i]
            for h in range(n_components):
                scatters[h, b, a] = scatters[h, a, b]
    inverse, chol = mixture.matrices[0], mixture.matrices[1]
    for h in range(n_components):
        root, precision = mixture.roots[h], mixture.precisions[h]
        update_covariance(
            table,
            ZERO,
            mixture.conjugate,
            mixture.df,
            mixture.scale,
            counts[h],
            scatters[h],
            root,
            mixture.matrices,
            rng,
        )
        _invert_root(root, k, inverse)
        for a in range(k):
            means[h, a] = mixture.mean_pull[a]
            for b in range(k):
                total = 0.0
                for c in range(max(a, b), k):
                    total += inverse[c, a] * inverse[c, b]
                precision[a, b] = total
                chol[a, b] = counts[h] * total + mixture.mean_precision[a, b]
                means[h, a] += total * sums[h, b]
        cholesky(chol, k)
        draw_normal(chol, means[h], k, rng)
