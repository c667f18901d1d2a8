"""R-hat and bulk effective sample size of many parameters at once (Vehtari et al. 2021).

Every warm-up round and every fit needs these, and arviz-stats, which `summary` uses, takes longer
over them than a small model takes to sample. The tests hold the two to the same values.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats

# Chains that mix well need only this many autocovariances, which are quicker without transforms.
_FEW_LAGS = 16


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
    step = max(1, VALUES_IN_CACHE // (2 * n_chains * n_draws))
    for first in range(0, n_values, step):
        batch = slice(first, first + step)
        values = draws[:, :, batch].transpose(2, 0, 1)
        halves = np.empty((len(values), 2 * n_chains, half))
        halves[:, :n_chains], halves[:, n_chains:] = values[:, :, :half], values[:, :, -half:]
        scores, ordered = _normal_scores(halves)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[batch], between = _centre(scores)
            ess[batch] = _ess(scores, between)
            if folded:
                middle = n_chains * half
                halves -= (ordered[:, middle - 1, None, None] + ordered[:, middle, None, None]) / 2
                spread = _normal_scores(np.abs(halves, out=halves))[0]
                r_hat[batch] = np.fmax(r_hat[batch], _centre(spread)[0])
        still = first + np.flatnonzero(ordered[:, 0] == ordered[:, -1])
        r_hat[still] = ess[still] = np.nan
    return Mixing(r_hat, ess)


@lru_cache(maxsize=16)
def _score_table(n: int) -> Floats:
    """Normal scores of the ranks 1, 1.5, 2, ..., n."""
    return special.ndtri((1 + np.arange(2 * n - 1) / 2 - 0.375) / (n + 0.25))


def _normal_scores(values: Floats) -> tuple[Floats, Floats]:
    """Return the normal scores of each parameter's ranks, ties averaged, and its sorted values."""
    flat = values.reshape(len(values), -1)
    n = flat.shape[1]
    order = (np.argsort(flat, axis=1) + n * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    begins = np.ones(len(ordered) + 1, dtype=bool)
    begins[1:-1] = ordered[1:] != ordered[:-1]
    begins[::n] = True
    table, scores = _score_table(n), np.empty(len(ordered))
    ranked = table[None, ::2].repeat(len(flat), axis=0).ravel()
    tied = np.flatnonzero(~(begins[:-1] & begins[1:]))
    if len(tied):
        firsts, lasts = tied[begins[tied]], tied[begins[tied + 1]]
        ranked[tied] = table[(firsts + lasts) % (2 * n)].repeat(lasts + 1 - firsts)
    scores[order] = ranked
    return scores.reshape(values.shape), ordered.reshape(-1, n)


def _centre(scores: Floats) -> tuple[Floats, Floats]:
    """Take each chain's mean from its scores; return R-hat, and the variance of those means."""
    n_values, n_chains, n = scores.shape
    means = scores.sum(axis=2) / n
    scores -= means[:, :, None]
    means -= means.sum(axis=1, keepdims=True) / n_chains
    between, flat = np.vecdot(means, means) / (n_chains - 1), scores.reshape(n_values, -1)
    return np.sqrt(between * (n_chains * (n - 1)) / np.vecdot(flat, flat) + (n - 1) / n), between


def _autocovariances(scores: Floats, count: int) -> Floats:
    """Return the first few, averaged over the centred chains."""
    n_values, n_chains, n = scores.shape
    if count > _FEW_LAGS:
        length = fft.next_fast_len(2 * n, real=True)
        spectrum = fft.rfft(scores, length)
        return fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :count] / n
    padded = np.zeros((n_values, n_chains, n + count))
    padded[:, :, :n] = scores
    flat = padded.reshape(n_values, -1)
    lagged = sliding_window_view(flat, flat.shape[1] - count + 1, axis=1)
    return np.vecdot(lagged[:, :1], lagged) / (n_chains * n)


def _ess(scores: Floats, between: Floats, most: int = _FEW_LAGS) -> Floats:
    """Sum autocorrelations by Geyer's initial monotone sequence."""
    n_values, n_chains, n = scores.shape
    covariance = _autocovariances(scores, min(most, n))
    total = covariance[:, :1] + between[:, None]
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1.0
    n_pairs = max(min(most, n - 1) // 2, 1)
    pairs = rho[:, : 2 * n_pairs].reshape(n_values, n_pairs, 2).sum(axis=2)
    summed = np.logical_and.accumulate(pairs > 0, axis=1)
    goes_on = np.flatnonzero(summed[:, -1])
    summed[:, -1] = False
    last = rho[np.arange(n_values), 2 * summed.sum(axis=1)]
    tau = 2 * (np.minimum.accumulate(pairs, axis=1) * summed).sum(axis=1) - 1 + np.maximum(last, 0)
    ess = n_chains * n / np.maximum(tau, 1 / np.log10(n_chains * n))
    if most < n and len(goes_on):
        ess[goes_on] = _ess(scores[goes_on], between[goes_on], n)
    return ess
