"""The integral of a density from which there are draws, by bridge sampling.

The bridge is Meng & Wong's (1996) optimal one, and its error is Fruehwirth-Schnatter's (2004).
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from skmixed._engine.arrays import Floats, spaced
from skmixed._engine.sampling.mixing import mixing

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
#: The fewest draws, in all and in each chain, that a bridge can use.
MIN_DRAWS, MIN_CHAIN_DRAWS = 100, 12
# With two parts, each would shape the other's proposal, and their errors would be correlated.
_PARTS = 3
# A default fit has `_USUAL` draws. So many of them are used as `_WORK` multiplications allow.
_USUAL, _FEWEST, _WORK = 4_000, 300, 4e8
# The normal scores at which a coordinate's map may bend, by the least effective draws for them.
_KNOTS = {400: (-2.2, -1.5, -0.75, 0, 0.75, 1.5, 2.2), 80: (-1.5, 0, 1.5), 0: (-1.2, 1.2)}

LogDensity = Callable[[Floats], Floats]


class Estimate(NamedTuple):
    """A log integral, and its Monte Carlo error."""

    value: float
    mcse: float = 0.0

    def plus(self, other: "Estimate", times: float = 1.0) -> "Estimate":
        """Add a multiple of an independent estimate."""
        return Estimate(self.value + times * other.value, math.hypot(self.mcse, times * other.mcse))


def affordable(n_chains: int, n_draws: int, cost: float) -> int:
    """Return how many of each chain's draws to use, if a density takes `cost` multiplications."""
    share = max(_WORK / cost, _FEWEST) / _USUAL
    return min(n_draws, max(int(share * n_draws), math.ceil(_FEWEST / n_chains), MIN_CHAIN_DRAWS))


class _Proposal:
    """A normal copula with piecewise linear margins, times standard normals."""

    def __init__(self, draws: Floats, n_standard: int, efficiency: float) -> None:
        self.size, self.n_standard = draws.shape[1] - n_standard, n_standard
        draws, count = draws[:, : self.size], len(draws) * efficiency
        scores = np.array(next(each for least, each in _KNOTS.items() if count >= least))
        knots = np.quantile(draws, special.ndtr(scores), axis=0).T
        # Ties, as from a stuck chain, must not flatten the map.
        rises = np.maximum(np.diff(knots), 1e-9 + 0.01 * np.ptp(knots, axis=1, keepdims=True))
        knots[:, 1:] = knots[:, :1] + rises.cumsum(axis=1)
        self.scores, self.knots, self.slopes = scores, knots, rises / np.diff(scores)
        z = self._to_scores(draws)[0]
        self.mean, sd = z.mean(axis=0), np.maximum(z.std(axis=0), 0.1)
        z = (z - self.mean) / sd
        self.root = sd[:, None] * np.linalg.cholesky(_denoised(z.T @ z / len(z), count))

    def _to_scores(self, x: Floats) -> tuple[Floats, Floats]:
        at = np.arange(self.size), (x[:, :, None] > self.knots[:, 1:-1]).sum(axis=2)
        slopes = self.slopes[at]
        return self.scores[at[1]] + (x - self.knots[at]) / slopes, np.log(slopes).sum(axis=1)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        x = rng.standard_normal((count, self.size + self.n_standard))
        z = self.mean + x[:, : self.size] @ self.root.T
        at = np.arange(self.size), np.searchsorted(self.scores[1:-1], z)
        x[:, : self.size] = self.knots[at] + (z - self.scores[at[1]]) * self.slopes[at]
        return x

    def log_density(self, x: Floats) -> Floats:
        z, stretch = self._to_scores(x[:, : self.size])
        z = linalg.solve_triangular(self.root, (z - self.mean).T, lower=True) if self.size else z.T
        squares = (z**2).sum(axis=0) + (x[:, self.size :] ** 2).sum(axis=1)
        constant = np.log(self.root.diagonal()).sum() + x.shape[1] * LOG_ROOT_TAU
        return -0.5 * squares - stretch - constant


def _denoised(correlation: Floats, count: float) -> Floats:
    """Level the eigenvalues that so many independent draws would scatter as far by chance."""
    values, vectors = np.linalg.eigh(correlation)
    reach = math.sqrt(len(values) / count)
    is_noise = (values > (1 - min(reach, 1.0)) ** 2) & (values < (1 + reach) ** 2)
    if is_noise.any():
        values[is_noise] = values[is_noise].mean()
    return (vectors * np.maximum(values, 1e-3 * min(reach, 1.0))) @ vectors.T


def bridge(
    draws: Floats,
    values: Floats,
    log_density: LogDensity,
    rng: np.random.Generator,
    n_standard: int = 0,
) -> Estimate:
    """Return the log integral of a density, given `draws` of shape (chains, draws, dimensions).

    `values` is `log_density` at `spaced` draws of each chain. The last `n_standard` coordinates
    are known to be nearly standard normal.
    """
    n_chains, n_draws, size = draws.shape
    at, efficiency = spaced(n_draws, values.shape[1]), 1.0
    if size > n_standard:
        efficiency = _efficiency(draws[..., : min(size - n_standard, 20)])
    parts = list(pairwise(n_draws * np.arange(_PARTS + 1) // _PARTS))
    own, proposed = np.array(values), []
    # A proposal fits the draws that shaped it too well, so it is judged on the next ones.
    for index, (start, stop) in enumerate(parts):
        earlier = np.concatenate(draws[:, slice(*parts[index - 1])])
        proposal, used = _Proposal(earlier, n_standard, efficiency), (at >= start) & (at < stop)
        points = np.concatenate(draws[:, at[used]])
        own[:, used] -= proposal.log_density(points).reshape(n_chains, -1)
        points = proposal.sample(len(points), rng)
        proposed.append(possible(log_density(points)) - proposal.log_density(points))
    return _meet(possible(own), np.concatenate(proposed))


def possible(values: Floats) -> Floats:
    """Return log densities with minus infinity where they overflowed."""
    return np.where(np.isfinite(values), values, -np.inf)


def _efficiency(draws: Floats) -> float:
    """Return the effective share of draws of shape (chains, draws, values)."""
    share = np.nan_to_num(mixing(draws)[1], nan=1.0).mean() / draws[..., 0].size
    return float(min(share, 1.0))


def _meet(own: Floats, proposed: Floats) -> Estimate:
    """Solve the bridge's equation, from log ratios of target to proposal at draws from each."""
    finite = [each[np.isfinite(each)] for each in (own, proposed)]
    if len(finite[0]) < 0.99 * own.size or not len(finite[1]):
        raise ValueError(
            "The posterior density is lost to rounding at the model's own draws, so it cannot be "
            "integrated. Look for data without noise, or for priors far from the data's units."
        )
    low, high = min(map(np.min, finite)), max(map(np.max, finite))
    if high - low < 1e-9:
        return Estimate(float(low))
    odds = math.log(_efficiency(np.maximum(own, low)[..., None]) * own.size / proposed.size)

    def terms(value: float) -> tuple[Floats, Floats]:
        return special.expit(value - own - odds), special.expit(proposed - value + odds)

    def gap(value: float) -> float:
        ours, theirs = terms(value)
        return float(ours.mean() * math.exp(odds) - theirs.mean())

    value = optimize.brentq(gap, low - 50, high + 50, xtol=1e-9, maxiter=2000)
    ours, theirs = terms(value)
    if not min(ours.mean(), theirs.mean()) > 1e-100:
        return Estimate(value, math.inf)
    variance = theirs.var() / theirs.mean() ** 2 / theirs.size
    variance += ours.var() / ours.mean() ** 2 / (ours.size * _efficiency(ours[..., None]))
    return Estimate(value, math.sqrt(variance))
