"""Choose the candidates to fit, the *anchors*, and weight their draws to serve the others.

Anchors whose draws overlap form a pool, which is a sample from the mixture of their posteriors.
The likelihood cancels from a candidate's weights on it. Anchors that do not overlap cannot be
weighed against each other, so a candidate never draws on two pools.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmixed._core.reweighting import Density
from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.sampling import importance
from skmixed.model_selection._probes import probes, typical

_MAX_K = 0.7
# In weights of a fit's own draws: the most that a draw could get anywhere, and one too small for
# the shape of its tail to matter.
_MAX_WEIGHT, _SMALL_WEIGHT = 20.0, 3.0
# A missed region has up to about three draws' weight, so this bounds it however few the draws.
_MAX_SHARE = 0.02
# Effective draws: this share of a fit's, and enough to pass as mixed.
_LEAST_ESS_SHARE, _ENOUGH_ESS = 0.25, 400.0
# The overlap that joins anchors, as a share of a fit's draws and as a count.
_LINK_SHARE, _LEAST_LINK = 0.04, 40.0
# A fit calls a Python density about this many times for each draw that it keeps.
_CALLS_PER_DRAW = 4


class Points:
    """Values of some terms, which remember the log densities that they were asked for."""

    def __init__(self, values: Mapping[int, Floats], count: int) -> None:
        self.values, self.count = values, count
        self._known: dict[tuple[int, Hashable], Floats] = {}

    def log_prior(self, densities: Sequence[Density]) -> Floats:
        """Return a candidate's log density over these terms."""
        total = np.zeros(self.count)
        for term in self.values:
            total += self.log_term(term, densities[term])
        return total

    def log_term(self, term: int, density: Density) -> Floats:
        """Return one term's log density."""
        if density.log is None:
            return np.zeros(self.count)
        if (term, density.key) not in self._known:
            try:
                with np.errstate(all="ignore"):
                    found = density.log(self.values[term])
            except Exception:  # A user's density that fails is left to its own fit to report.
                found = np.full(self.count, np.nan)
            self._known[term, density.key] = found
        return self._known[term, density.key]


class Sample(NamedTuple):
    """A candidate's own fit: the model, every term's values, and how well the chains mixed."""

    model: Any
    values: list[Floats]
    r_hat: float
    ess_bulk: float


class Anchor:
    """A fit that serves others. Its `points` are its draws, followed by its probes."""

    def __init__(
        self, name: Any, sample: Sample, own: list[Density], rivals: dict[int, list[Density]]
    ) -> None:
        self.name, self.sample, self.densities = name, sample, own
        self.count, self.centre = len(sample.values[0]), typical(sample.values)
        draws = [sample.values[term] for term in rivals]
        far = probes(draws, list(rivals.values()), self.centre)
        joined = [np.concatenate(pair) for pair in zip(draws, far, strict=True)]
        # With no term in which the candidates differ, one probe is as good as any.
        size = len(joined[0]) if joined else self.count + 1
        self.points = Points(dict(zip(rivals, joined, strict=True)), size)


class Served(NamedTuple):
    """A candidate's weights, as (anchors, draws), and the diagnostics of what they stand for."""

    anchors: list[Anchor]
    weights: Floats
    r_hat: float
    ess_bulk: float


class Pool:
    """Anchors whose constants are known relative to one another."""

    def __init__(self, anchors: list[Anchor], log_constants: Floats) -> None:
        self.anchors, self.count, self.log_constants = anchors, anchors[0].count, log_constants
        self.mixture = self.log_mixture(self.log_priors(each.densities for each in anchors))

    def refine(self) -> None:
        """Estimate the constants from all the draws at once. They were linked one at a time."""
        if len(self.anchors) > 2:
            own = self.log_priors(each.densities for each in self.anchors)
            at_draws = own[..., : self.count].reshape(len(own), -1)
            self.log_constants = importance.log_constants(at_draws, self.log_constants)
            self.mixture = self.log_mixture(own)

    def log_priors(self, candidates: Iterable[Sequence[Density]]) -> Floats:
        """Return (candidates, anchors, points)."""
        return np.array([[a.points.log_prior(each) for a in self.anchors] for each in candidates])

    def log_mixture(self, own: Floats) -> Floats:
        """Return the pool's density over the likelihood, given each anchor's log prior."""
        shifts = self.log_constants.reshape(-1, *[1] * (own.ndim - 1))
        return importance.log_sum(own - shifts, axis=0) + np.log(self.count)

    @np.errstate(invalid="ignore")
    def link(self, new: Anchor) -> float | None:
        """Return a new anchor's log constant on this pool's scale, if they overlap enough."""
        n, own = self.count, np.array([new.points.log_prior(a.densities) for a in self.anchors])
        here = self.log_priors([new.densities])[0] - self.mixture
        there = new.points.log_prior(new.densities) - self.log_mixture(own)
        shift, overlap = importance.log_ratio(np.append(here[:, :n], there[:n]) + np.log(n), n)
        return shift if overlap >= _least_link(n) else None

    def judge(self, weights: Floats, least_share: float) -> tuple[list[Served], Bools]:
        """Smooth rows of weights on the draws, and say which pass Pareto k and effective size."""
        peak = weights.max(axis=1, initial=0.0) * self.count
        is_sound = peak <= _SMALL_WEIGHT
        if (uneven := peak > _SMALL_WEIGHT).any():
            some = weights[uneven]
            is_sound[uneven] = ~(importance.smooth(some) > _MAX_K)
            weights[uneven] = some
        weights = weights.reshape(len(weights), len(self.anchors), self.count)
        r_hats, sizes = np.transpose([(a.sample.r_hat, a.sample.ess_bulk) for a in self.anchors])
        shares, sizes = weights.sum(axis=2), np.minimum(sizes, self.count)
        ess = 1 / (np.einsum("cas,cas->ca", weights, weights) @ (self.count / sizes))
        usual = shares @ sizes
        is_sound &= ess >= np.maximum(least_share * usual, np.minimum(_ENOUGH_ESS, usual / 2))
        r_hat = np.where(shares > 1e-3, r_hats, 0.0).max(axis=1)
        found = zip(weights, r_hat, ess, strict=True)
        return [Served(self.anchors, *each) for each in found], is_sound

    @property
    def log_most(self) -> float:
        """The log of the largest weight that a point without draws may have."""
        return float(np.log(min(_MAX_WEIGHT / self.count, _MAX_SHARE)))


def _least_link(count: int) -> float:
    return max(_LINK_SHARE * count, _LEAST_LINK)


@dataclass
class Cover:
    """The pools, and the weights of the candidates that were not fitted.

    `pooled` has those of the anchors that have company in their pool.
    """

    pools: list[Pool]
    served: dict[Any, Served]
    pooled: dict[Any, Served]

    def members(self, pool: Pool) -> list[Any]:
        """Return a pool's anchors and the candidates that it serves."""
        others = (name for name, each in self.served.items() if each.anchors[0] in pool.anchors)
        return [*(each.name for each in pool.anchors), *others]


def cover(
    candidates: Mapping[Any, list[Density]], fit: Callable[[Any], Sample | None], *, thrifty: bool
) -> Cover:
    """Call `fit` on candidates until all the others are served.

    `fit` returns None for one that cannot serve. With `thrifty`, Python densities get no more calls
    than fitting every candidate would make.
    """
    by_term = [{each.key: each for each in own} for own in zip(*candidates.values(), strict=True)]
    rivals = {term: list(each.values()) for term, each in enumerate(by_term) if len(each) > 1}
    is_slow = any(each.is_slow for own in rivals.values() for each in own)
    budget = _CALLS_PER_DRAW * len(candidates) if thrifty and is_slow else np.inf
    found = Cover([], {}, {})
    urgency: dict[Any, dict[Pool, tuple[int, float]]] = {name: {} for name in candidates}
    while urgency:
        name = max(urgency, key=lambda each: _most_urgent(urgency[each].values()))
        del urgency[name]
        sample = fit(name)
        if sample is None or (budget := budget - len(urgency)) < 0:
            continue
        pool = _join(found.pools, Anchor(name, sample, candidates[name], rivals))
        verdicts = _assess(pool, [candidates[each] for each in urgency])
        for each, verdict in zip(list(urgency), verdicts, strict=True):
            if isinstance(verdict, Served):
                found.served[each] = verdict
                del urgency[each]
            else:
                kept = {old: was for old, was in urgency[each].items() if old in found.pools}
                urgency[each] = kept | {pool: verdict}
    # A unit's density may rest on a minor peak, which a later anchor has more draws in.
    for pool in (each for each in found.pools if len(each.anchors) > 1 and budget == np.inf):
        pool.refine()
        names = found.members(pool)
        for name, verdict in zip(names, _assess(pool, [candidates[n] for n in names]), strict=True):
            if isinstance(verdict, Served):
                (found.served if name in found.served else found.pooled)[name] = verdict
    return found


# Why a pool does not serve a candidate, from the least to the most pressing reason to fit it next.
# Stepping to the furthest that will still overlap spaces the anchors as widely as they can be.
_OUT_OF_REACH, _UNBOUNDED, _IN_REACH = range(3)


def _most_urgent(verdicts: Iterable[tuple[int, float]]) -> tuple[int, float]:
    return max(verdicts, default=(_OUT_OF_REACH, 0.0))


def _join(pools: list[Pool], new: Anchor) -> Pool:
    """Replace the pools that a new anchor overlaps by one that holds them and it."""
    anchors, start = [new], [0.0]
    for pool in list(pools):
        if (shift := pool.link(new)) is not None:
            pools.remove(pool)
            anchors += pool.anchors
            start += list(pool.log_constants - shift)
    pools.append(Pool(anchors, np.array(start)))
    return pools[-1]


@np.errstate(invalid="ignore")
def _assess(pool: Pool, candidates: list[list[Density]]) -> list[Any]:
    """Return each candidate's weights, or how pressing it is to fit it."""
    if not candidates:
        return []
    n, logs = pool.count, pool.log_priors(candidates)
    logs -= pool.mixture
    weights, totals = importance.normalised(logs[..., :n].reshape(len(logs), -1))
    highest = np.fmax.reduce(logs.reshape(len(logs), -1), axis=1) - totals
    overlaps = np.nan_to_num((weights / (weights + 1 / n)).sum(axis=1))
    is_near = np.einsum("cs,cs->c", weights, weights) <= 1 / (_LEAST_ESS_SHARE * n)
    verdicts: list[Any] = [
        (_UNBOUNDED, high)
        if near
        else (_IN_REACH, -overlap)
        if overlap >= 2 * _least_link(n)
        else (_OUT_OF_REACH, overlap)
        for near, high, overlap in zip(is_near, highest, overlaps, strict=True)
    ]
    bounded = np.flatnonzero(is_near & (highest <= pool.log_most))
    served, is_sound = pool.judge(weights[bounded], _LEAST_ESS_SHARE)
    for at in np.flatnonzero(is_sound):
        verdicts[bounded[at]] = served[at]
    return verdicts
