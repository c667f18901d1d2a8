"""A measurement-error model's predictions, calibration and densities, all standardised."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmixed._core.tables import draws_table
from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints
from skmixed._engine.sampling.mixture import mixture_quantiles
from skmixed._models.measurement_error.design.persons import History
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.engine.persons import InferredPersons, infer
from skmixed._models.measurement_error.engine.sampler import SplinePosterior

# Points for each person and draw: weighted ones, where there is a cheap measure, and plain ones.
_WEIGHTED_POINTS = 128
_PLAIN_POINTS = 16
_PICKS = 8
# With one quantity, means are interpolated between gold-standard values this far apart.
_LATTICE = 2.0**-6
_BISECTIONS = 45


class Sample(NamedTuple):
    """Some posterior draws, and their places among the joint draws of the training persons."""

    draws: SplineDraws
    latent: Floats
    places: Ints

    @classmethod
    def of(cls, posterior: SplinePosterior, places: Ints) -> "Sample":
        """Choose among the draws that have true values."""
        return cls(posterior.draws.take(posterior.kept[places]), posterior.latent, places)

    @property
    def n_values(self) -> int:
        """How many values the draws hold."""
        return sum(np.size(each) for each in self.draws)

    def true_values(self, persons: Ints) -> Floats:
        """Return training persons' true values, of shape (S, Q, persons)."""
        return self.latent[..., persons][self.places].astype(float)

    def curves(self, x: Floats) -> Floats:
        """Return the curves at true values of shape (S or 1, Q, n)."""
        return np.stack([self.draws.curve(q, x[:, q]) for q in range(x.shape[1])], axis=1)

    def covariate_part(self, fixed: Floats) -> Floats:
        """Return z'g, of shape (S, Q, n); NaN where a covariate is missing."""
        coef = self.draws.coef * (np.arange(fixed.shape[1]) > 0)
        return np.einsum("sqc,qcn->sqn", coef, fixed)

    def batches(self, n: int, values_each: int) -> Iterator[slice]:
        """Split n persons so that each batch's draws fit in bounded memory."""
        step = max(VALUES_AT_ONCE // (self.draws.n_knots.size * values_each), 1)
        return (slice(start, start + step) for start in range(0, n, step))


def _integrate(
    draws: SplineDraws, measures: Measures, n_picks: int, rng: np.random.Generator | None = None
) -> InferredPersons:
    """Integrate over true values, spending more points on the persons whose points need weights."""
    weighted = measures.counts[CHEAP].any(axis=0)
    sizes = np.where(weighted, _WEIGHTED_POINTS, n_picks or _PLAIN_POINTS)
    if np.ptp(sizes) == 0:
        return infer(draws, measures, int(sizes[0]), n_picks, rng)
    sets = [np.flatnonzero(weighted), np.flatnonzero(~weighted)]
    parts = [infer(draws, measures.take(each), int(sizes[each[0]]), n_picks, rng) for each in sets]
    back = np.argsort(np.concatenate(sets))
    return InferredPersons(
        *(np.concatenate(pair, axis=1)[:, back] for pair in zip(*parts, strict=True))
    )


def _heights(
    sample: Sample,
    own: Measures,
    history: History | None,
    n_picks: int,
    rng: np.random.Generator | None = None,
) -> Floats:
    """Return s(x) for n persons, of shape (S, Q, n, picks); its mean if `n_picks` is 0.

    `own` holds their gold standards, which are taken as exact if `history` is None.
    """
    if history is None:
        x = np.where(own.counts[GOLD] > 0, own.means[GOLD], np.nan)
        return np.repeat(sample.curves(x[None])[..., None], max(n_picks, 1), axis=3)
    measures = own if history.given is None else history.measures().join(own)
    inferred = _integrate(sample.draws, measures, n_picks, rng)
    heights = inferred.picks[:, :, 1] if n_picks else inferred.moments[:, :, 2, :, None]
    heights = heights.swapaxes(1, 2)
    known = (history.fitted >= 0) & ~own.counts[GOLD].any(axis=0)
    if known.any():
        heights[:, :, known] = sample.curves(sample.true_values(history.fitted[known]))[..., None]
    return heights


def _mean_heights(sample: Sample, own: Measures, history: History | None) -> Floats:
    out = np.empty_like(own.means[GOLD])
    for part in sample.batches(out.shape[1], 4):
        known = None if history is None else history.take(part)
        out[:, part] = _heights(sample, own.take(part), known, 0).mean(axis=(0, 3))
    return out


def _from_gold_alone(sample: Sample, gold: Floats, shifters: Floats) -> Floats:
    """Return the mean of s(x) given one measurement of each quantity, (Q, n) with NaN for none."""
    both = np.vstack([np.nan_to_num(gold, nan=np.inf), shifters])
    both, back = np.unique(both, axis=1, return_inverse=True)
    distinct, shifters = both[: len(gold)], both[len(gold) :]
    counts, means, squares = np.zeros((3, 2, *distinct.shape))
    counts[GOLD] = np.isfinite(distinct)
    means[GOLD] = np.nan_to_num(distinct, posinf=0.0)
    fixed = np.zeros((*sample.draws.coef.shape[1:], distinct.shape[1]))
    nobody = np.full(distinct.shape[1], -1)
    measures = Measures(counts, means, squares, fixed, shifters)
    return _mean_heights(sample, measures, History(nobody, nobody, None))[:, back.ravel()]


def _interpolated(sample: Sample, gold: Floats, shifters: Floats) -> Floats:
    """Do the same for one quantity by cubic interpolation, at a cost that stops growing with n.

    The lattice is fixed, so a row's result does not depend on the others.
    """
    cell = np.floor(gold / _LATTICE)
    # Plain numbers sort far faster than columns do.
    keys, axis = (np.vstack([cell, shifters]), 1) if len(shifters) else (cell, None)
    cells, back = np.unique(keys, axis=axis, return_inverse=True)
    t, cells = gold / _LATTICE - cell, np.atleast_2d(cells)
    nodes = (cells[0] + np.arange(-1, 3)[:, None]) * _LATTICE
    heights = _from_gold_alone(sample, nodes.reshape(1, -1), np.tile(cells[1:], 4))
    a, b, c, d = heights.reshape(4, -1)[:, back.ravel()]
    ends = t * (t - 1) * ((t + 1) * d - (t - 2) * a) / 6
    return ends + (t + 1) * (t - 2) * ((t - 1) * b - t * c) / 2


def means(
    sample: Sample, own: Measures, fixed: Floats, history: History | None, repeats: bool
) -> Floats:
    """Return the left sides' predictive means, (Q, n). Many rows share shifts if `repeats`."""
    seen, out = own.counts[GOLD] > 0, np.empty_like(own.means[GOLD])
    plain = np.zeros(out.shape[1], bool)
    if history is not None:
        plain = (history.place < 0) & seen.any(axis=0)
    gold, others = np.where(seen, own.means[GOLD], np.nan)[:, plain], np.flatnonzero(~plain)
    if plain.any() and len(out) == 1 and repeats:
        out[:, plain] = _interpolated(sample, gold[0], own.shifters[:, plain])
    elif plain.any():
        out[:, plain] = _from_gold_alone(sample, gold, own.shifters[:, plain])
    known = None if history is None else history.take(others)
    out[:, others] = _mean_heights(sample, own.take(others), known)
    coef = sample.draws.coef.mean(axis=0) * (np.arange(fixed.shape[1]) > 0)
    return out + (coef[..., None] * fixed).sum(axis=1)


def _centres(
    sample: Sample, own: Measures, fixed: Floats, history: History | None
) -> Iterator[tuple[int, slice, Floats]]:
    """Yield a quantity, some persons, and draws of their means of shape (persons, S * picks)."""
    for part in sample.batches(own.counts.shape[2], 4 * _PICKS):
        heights = _heights(
            sample, own.take(part), None if history is None else history.take(part), _PICKS
        )
        centres = heights + sample.covariate_part(fixed[..., part])[..., None]
        for q, each in enumerate(centres.transpose(1, 2, 0, 3)):
            yield q, part, each.reshape(len(each), -1)


def predictive_sds(sample: Sample, own: Measures, fixed: Floats, history: History | None) -> Floats:
    """Return the sd of a new measurement, of shape (Q, n)."""
    out, noise = np.empty(own.counts.shape[1:]), (sample.draws.sds[:, CHEAP] ** 2).mean(axis=0)
    for q, part, each in _centres(sample, own, fixed, history):
        out[q, part] = np.sqrt(each.var(axis=1) + noise[q])
    return out


def intervals(
    sample: Sample, own: Measures, fixed: Floats, history: History | None, tail: float, noise: bool
) -> Floats:
    """Return equal-tailed predictive intervals, of shape (Q, n, 2)."""
    out = np.empty((*own.counts.shape[1:], 2))
    sds = np.repeat(sample.draws.sds[:, CHEAP].T, _PICKS, axis=1)
    for q, part, each in _centres(sample, own, fixed, history):
        if noise:
            out[q, part] = mixture_quantiles(each, sds[q], [tail, 1 - tail])
        else:
            out[q, part] = np.quantile(each, [tail, 1 - tail], axis=1).T
    return out


def simulate(
    sample: Sample,
    own: Measures,
    fixed: Floats,
    history: History | None,
    persons: Ints,
    rng: np.random.Generator,
    noise: bool = True,
) -> Floats:
    """Draw responses of shape (S, Q, rows). `own` is by person, and `fixed` by row."""
    heights = np.empty((*sample.draws.n_knots.shape, own.counts.shape[2]))
    has_weights = history is not None and history.given is not None
    for part in sample.batches(heights.shape[2], 3 * _WEIGHTED_POINTS if has_weights else 8):
        known = None if history is None else history.take(part)
        heights[..., part] = _heights(sample, own.take(part), known, 1, rng)[..., 0]
    centres = heights[..., persons] + sample.covariate_part(fixed)
    return centres + noise * sample.draws.sds[:, CHEAP, :, None] * rng.standard_normal(
        centres.shape
    )


def _log_normal(measures: Measures, measure: int, centres: Floats, sds: Floats) -> Floats:
    """Return the log density of one measure's replicates about centres of shape (S, Q, n)."""
    counts, sds = measures.counts[measure], sds[:, measure, :, None]
    squares = measures.squares[measure] + counts * (measures.means[measure] - centres) ** 2
    each = -counts * np.log(np.sqrt(2 * np.pi) * sds) - 0.5 * squares / sds**2
    return np.where(counts > 0, each, 0.0).sum(axis=1)


def log_likelihood(sample: Sample, own: Measures, history: History | None) -> Floats:
    """Return the log density of each person's measures under each draw, of shape (S, n).

    Without `history` the gold standard is taken as exact, and only the cheap measure is scored.
    """
    draws = sample.draws

    def cheap_given(x: Floats, measures: Measures) -> Floats:
        centres = sample.curves(x) + sample.covariate_part(measures.fixed)
        return _log_normal(measures, CHEAP, centres, draws.sds)

    if history is None:
        return cheap_given(np.where(own.counts[GOLD] > 0, own.means[GOLD], np.nan)[None], own)
    out = np.empty((len(draws.sds), own.counts.shape[2]))
    known, new = np.flatnonzero(history.fitted >= 0), np.flatnonzero(history.fitted < 0)
    if len(known):
        x, measures = sample.true_values(history.fitted[known]), own.take(known)
        out[:, known] = cheap_given(x, measures) + _log_normal(measures, GOLD, x, draws.sds)
    if len(new) and history.given is None:
        out[:, new] = _integrate(draws, own.take(new), 0).log_evidence
    elif len(new):
        earlier = history.take(new).measures()
        both = _integrate(draws, earlier.join(own.take(new)), 0).log_evidence
        out[:, new] = both - _integrate(draws, earlier, 0).log_evidence
    return out


def calibrated(sample: Sample, measures: Measures, level: float) -> list[pd.DataFrame]:
    """Return each quantity's true values given the measures, pooled over the draws."""
    tables: list[list[pd.DataFrame]] = [[] for _ in measures.fixed]
    for part in sample.batches(measures.counts.shape[2], 4 * _PICKS):
        inferred = _integrate(sample.draws, measures.take(part), _PICKS)
        mean, square = inferred.moments[:, :, :2].mean(axis=0).transpose(1, 2, 0)
        for q, picks in enumerate(inferred.picks[:, :, 0].transpose(2, 0, 3, 1)):
            table = draws_table(picks.reshape(-1, picks.shape[2]), None, level)
            tables[q].append(table.assign(estimate=mean[q], se=np.sqrt(square[q] - mean[q] ** 2)))
    return [pd.concat(each) for each in tables]


def inverted(sample: Sample, measures: Measures, level: float) -> list[pd.DataFrame]:
    """Solve s(x) = mean cheap measure - z'g in each draw of monotone curves.

    A nearly flat end sends some solutions far away, so the table has their median, and half the
    width of their central 68%, in place of a mean and sd.
    """
    tables: list[list[pd.DataFrame]] = [[] for _ in measures.fixed]
    for part in sample.batches(measures.counts.shape[2], 8):
        own = measures.take(part)
        observed = np.where(own.counts[CHEAP] > 0, own.means[CHEAP], np.nan)
        for q, target in enumerate((observed - sample.covariate_part(own.fixed)).swapaxes(0, 1)):
            roots = _solve(sample.draws, q, target)
            below, median, above = np.quantile(roots, [0.158655, 0.5, 0.841345], axis=0)
            table = draws_table(roots, None, level)
            tables[q].append(table.assign(estimate=median, se=(above - below) / 2))
    return [pd.concat(each) for each in tables]


def _solve(draws: SplineDraws, q: int, target: Floats) -> Floats:
    start, end = draws.edges[0, q, [0, -1]]
    first, last = np.split(draws.curve(q, np.array([start, end])), 2, axis=1)
    sign, low, width = np.sign(last - first), np.full(target.shape, start), end - start
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (sign * (draws.curve(q, low + width) - target) < 0)
    ends = draws.n_knots[:, q, None] + draws.degree - 1
    slopes = draws.slopes[:, q, :1], np.take_along_axis(draws.slopes[:, q], ends, axis=1)
    return (
        low
        + np.minimum((target - first) / slopes[0], 0)
        + np.maximum((target - last) / slopes[1], 0)
    )
