"""R-hat and bulk effective sample size of many parameters at once (Vehtari et al. 2021).

Every warm-up round and every fit needs these, and arviz-stats, which `summary` uses, takes longer
over them than a small model takes to sample. The tests hold the two to the same values.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skmixed._engine.arrays import VALUES_AT_ONCE, Floats


class Mixing(NamedTuple):
    """Each parameter's diagnostics; NaN for one that never moved."""

    r_hat: Floats
    ess: Floats


class Convergence(NamedTuple):
    """The worst diagnostics over a fit's parameters."""

    r_hat: float
    ess_bulk: float


def mixing(draws: Floats, *, folded: bool = True) -> Mixing:
    """Diagnose draws of shape (chains, draws, parameters); `folded` also compares their spread."""
    n_chains, n_draws, n_values = draws.shape
    r_hat, ess = np.full(n_values, np.nan), np.full(n_values, np.nan)
    half = n_draws // 2
    if half < 2:
        return Mixing(r_hat, ess)
    step = max(1, VALUES_AT_ONCE // (2 * n_chains * n_draws))
    for first in range(0, n_values, step):
        batch = slice(first, first + step)
        values = draws[:, :, batch].transpose(2, 0, 1)
        halves = np.concatenate([values[:, :, :half], values[:, :, -half:]], axis=1)
        scores, median = _normal_scores(halves)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[batch], ess[batch] = _r_hat(scores), _ess(scores)
            if folded:
                spread = _normal_scores(np.abs(halves - median[:, None, None]))[0]
                r_hat[batch] = np.fmax(r_hat[batch], _r_hat(spread))
        still = first + np.flatnonzero(np.ptp(halves, axis=(1, 2)) == 0)
        r_hat[still] = ess[still] = np.nan
    return Mixing(r_hat, ess)


@lru_cache(maxsize=16)
def _score_table(n: int) -> Floats:
    """Normal scores of the ranks 1, 1.5, 2, ..., n."""
    return special.ndtri((1 + np.arange(2 * n - 1) / 2 - 0.375) / (n + 0.25))


def _normal_scores(values: Floats) -> tuple[Floats, Floats]:
    """Return the normal scores of each parameter's ranks, ties averaged, and its median."""
    flat = values.reshape(len(values), -1)
    n = flat.shape[1]
    order = (np.argsort(flat, axis=1) + n * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    begins = np.ones(len(ordered) + 1, dtype=bool)
    begins[1:-1] = ordered[1:] != ordered[:-1]
    begins[::n] = True
    edges = np.flatnonzero(begins)
    lengths = np.diff(edges)
    scores = np.empty(len(ordered))
    scores[order] = np.repeat(_score_table(n)[2 * (edges[:-1] % n) + lengths - 1], lengths)
    middle = ordered.reshape(-1, n)[:, n // 2 - 1 : n // 2 + 1].mean(axis=1)
    return scores.reshape(values.shape), middle


def _r_hat(scores: Floats) -> Floats:
    n = scores.shape[2]
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / scores.var(axis=2, ddof=1).mean(axis=1) + (n - 1) / n)


def _ess(scores: Floats) -> Floats:
    """Sum autocorrelations by Geyer's initial monotone sequence."""
    n_values, n_chains, n = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(scores - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1.0
    n_pairs = max((n - 1) // 2, 1)
    pairs = rho[:, : 2 * n_pairs].reshape(n_values, n_pairs, 2).sum(axis=2)
    summed = np.logical_and.accumulate(pairs > 0, axis=1)
    summed[:, -1] = False
    last = rho[np.arange(n_values), 2 * summed.sum(axis=1)]
    tau = 2 * (np.minimum.accumulate(pairs, axis=1) * summed).sum(axis=1) - 1 + np.maximum(last, 0)
    return n_chains * n / np.maximum(tau, 1 / np.log10(n_chains * n))
