"""Sample random intercepts, such as sites', which all of a person's outcomes share.

They act along one direction. Given the other parameters, the weighted mean z of a person's
residuals is all that the person says about them:

    z_i = F_i' delta + sum over factors of s[level of i] + noise,    noise ~ N(0, vr + t_i)

where delta adds to a predictor's coefficient on every outcome alike. delta is what the effects are
confounded with, so both are integrated out of the factors' variances and then drawn together. The
ordinary sweep follows, on the outcomes less the effects. This step reads observed cells only, and
that sweep begins by drawing the others afresh.

The factor with most levels comes first, and is eliminated level by level. The "dense" unknowns are
the other factors' effects and then delta.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.elimination import copy_system, draw_eliminated, eliminate, log_pivots
from skmixed._engine.jit import inner, kernel
from skmixed._engine.priors import PriorTable, log_prior_variance
from skmixed._models.domains.engine import slicing
from skmixed._models.domains.engine.chain import DomainChain, DomainPriors
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import Patterns, arrange
from skmixed._models.domains.engine.tails import Tails

_SLICE_WIDTH = 2.5
# In levels smaller than this on average, the first factor's variance is hard to tell from vr.
_SMALL_LEVEL = 6


class SiteData(NamedTuple):
    """The persons, their levels, and where each level's cross-products go."""

    rows: Floats  # (n, P + J): (F, y), with zeros for missing cells
    seen: Floats  # (n, J)
    pattern: Ints  # (n,)
    drawn: Ints  # the persons behind `Patterns.rows`
    level: Ints  # (n,): of the first factor
    columns: Ints  # (n, width): the dense columns that a person touches, in order; z's is the last
    slots: Ints  # (n, width): their places among `entries`
    entries: Ints  # the dense columns that each level of the first factor touches
    first_entry: Ints  # (levels + 1,)
    first_effect: Ints  # (factors + 1,)


def site_data(predictors: Floats, y: Floats, codes: Ints) -> SiteData:
    """Index the persons; `codes` is (n, factors), and the factor with most levels comes first."""
    (n, n_predictors), missing = predictors.shape, np.isnan(y)
    first_effect = np.append(0, np.cumsum(codes.max(axis=0) + 1))
    n_levels, n_others = first_effect[1], first_effect[-1] - first_effect[1]
    width = n_others + n_predictors + 1
    others = codes[:, 1:] + first_effect[1:-1] - n_levels
    columns = np.hstack([others, np.tile(np.arange(n_others, width), (n, 1))])
    keys, slots = np.unique(codes[:, :1] * width + columns, return_inverse=True)
    _, _, pattern, drawn = arrange(missing, None)
    return SiteData(
        rows=floats(np.hstack([predictors, np.nan_to_num(y)])),
        seen=floats(~missing),
        pattern=ints(pattern),
        drawn=ints(drawn),
        level=ints(codes[:, 0]),
        columns=ints(columns),
        slots=ints(slots.reshape(columns.shape)),
        entries=ints(keys % width),
        first_entry=ints(np.searchsorted(keys, np.arange(n_levels + 1) * width)),
        first_effect=ints(first_effect),
    )


class SiteSpace(NamedTuple):
    """Workspace of this module's kernels."""

    residual: Floats  # (J,)
    by_domain: Floats  # (2, D)
    z: Floats  # (n,)
    noise: Floats  # (n,): t
    values: Floats  # (width,): a person's entries in its columns
    base: Floats  # the dense system, before the first factor is eliminated
    system: Floats
    cross: Floats  # (entries,)
    totals: Floats  # (levels,): the weights in each level of the first factor
    sums: Floats  # (levels,)
    dense: Floats
    moments: Floats  # (patterns, P + J + 1): the persons' total effects times (F, y, itself)
    slice_state: slicing.Slice


@inner
def _reduce(domain: Ints, data: SiteData, b: Floats, variances: Floats, space: SiteSpace) -> None:
    """Set each person's z and t."""
    (n_predictors, n_outcomes), residual = b.shape, space.residual
    totals, sums = space.by_domain[0], space.by_domain[1]
    for i in range(len(data.rows)):
        for j in range(n_outcomes):
            residual[j] = data.rows[i, n_predictors + j]
        for k in range(n_predictors):
            x = data.rows[i, k]
            for j in range(n_outcomes):
                residual[j] -= x * b[k, j]
        for d in range(len(totals)):
            totals[d] = sums[d] = 0.0
        for j in range(n_outcomes):
            weight = data.seen[i, j] / variances[1 + len(totals) + j]
            totals[domain[j]] += weight
            sums[domain[j]] += weight * residual[j]
        total = weighted = 0.0
        for d in range(len(totals)):
            damping = 1.0 / (1.0 + variances[1 + d] * totals[d])
            total += damping * totals[d]
            weighted += damping * sums[d]
        space.z[i], space.noise[i] = weighted / total, 1.0 / total


@inner
def _accumulate(data: SiteData, vr: float, space: SiteSpace) -> None:
    """Form the weighted cross-products of the levels, the predictors and z."""
    base, cross, values = space.base, space.cross, space.values
    width, n_others = len(values), len(data.first_effect) - 2
    for a in range(len(base)):
        for c in range(len(base)):
            base[a, c] = 0.0
    for e in range(len(cross)):
        cross[e] = 0.0
    for level in range(len(space.totals)):
        space.totals[level] = 0.0
    for i in range(len(data.rows)):
        weight = 1.0 / (vr + space.noise[i])
        for a in range(n_others, width - 1):
            values[a] = data.rows[i, a - n_others]
        values[width - 1] = space.z[i]
        space.totals[data.level[i]] += weight
        for a in range(width):
            weighted, row = weight * values[a], data.columns[i, a]
            cross[data.slots[i, a]] += weighted
            for c in range(a, width):
                base[row, data.columns[i, c]] += weighted * values[c]


@inner
def _log_marginal(data: SiteData, between: Floats, space: SiteSpace) -> float:
    """Return the log-likelihood of the factors' variances, and leave `system` eliminated."""
    system, cross, entries, first = space.system, space.cross, data.entries, data.first_effect
    size, logs = len(system) - 1, 0.0
    copy_system(space.base, first[0], system, size)
    for level in range(len(space.totals)):
        narrowing, end = 1.0 + between[0] * space.totals[level], data.first_entry[level + 1]
        logs += math.log(narrowing)
        for a in range(data.first_entry[level], end):
            scaled = cross[a] * between[0] / narrowing
            for c in range(a, end):
                system[entries[a], entries[c]] -= scaled * cross[c]
    for f in range(1, len(between)):
        logs += (first[f + 1] - first[f]) * math.log(between[f])
        for a in range(first[f] - first[1], first[f + 1] - first[1]):
            system[a, a] += 1.0 / between[f]
    if not eliminate(system, size, size):
        return -math.inf
    return -0.5 * (logs + system[size, size]) - log_pivots(system, size)


@inner
def _by_level(data: SiteData, vr: float, v: float, space: SiteSpace) -> float:
    """Sum z and its weights by level; return the log-likelihood of vr and the first variance."""
    totals, sums, deviance = space.totals, space.sums, 0.0
    for level in range(len(totals)):
        totals[level] = sums[level] = 0.0
    for i in range(len(space.z)):
        weight, z = 1.0 / (vr + space.noise[i]), space.z[i]
        totals[data.level[i]] += weight
        sums[data.level[i]] += weight * z
        deviance += weight * z * z - math.log(weight)
    for level in range(len(totals)):
        narrowing = 1.0 + v * totals[level]
        deviance += math.log(narrowing) - v * sums[level] ** 2 / narrowing
    return -0.5 * deviance


@kernel
def _update_sites(
    layout: ParameterLayout,
    data: SiteData,
    priors: DomainPriors,
    moved: Ints,
    state: Floats,
    b: Floats,
    own: Floats,
    rows: Ints,
    space: SiteSpace,
    rng: np.random.Generator,
) -> bool:
    """Update the factors' variances and effects, `own`, and shift `state` and `b` by delta.

    `moved` holds the predictor of each coefficient that delta shifts, or -1; and in its second row,
    of those among them that have a prior of their own. `rows` are the variances' priors.
    """
    variances = state[len(state) - 1 - layout.n_domains - len(layout.domain) :]
    between, effects = own[: len(rows)], own[len(rows) :]
    table, trial, dense = priors.table, space.slice_state, space.dense
    n_levels, size = len(space.totals), len(dense)
    n_others = size - len(b)
    _reduce(layout.domain, data, b, variances, space)
    _accumulate(data, variances[0], space)
    for a in range(moved.shape[1]):
        if moved[1, a] >= 0:
            k = n_others + moved[1, a]
            space.base[k, k] += priors.precisions[a]
            space.base[k, size] += priors.precisions[a] * (priors.means[a] - state[a])
    density = 0.0
    for f in range(len(between)):
        slicing.begin(trial, between[f], _SLICE_WIDTH)
        while True:
            between[f] = slicing.trial(trial)
            density = _log_marginal(data, between, space)
            density += log_prior_variance(table, rows[f], between[f])
            if slicing.finished(trial, density, rng):
                break
    if not math.isfinite(density):
        return False

    draw_eliminated(space.system, size, size, dense, rng)
    for a in range(n_others):
        effects[n_levels + a] = dense[a]
    for a in range(moved.shape[1]):
        if moved[0, a] >= 0:
            state[a] += dense[n_others + moved[0, a]]
    for k in range(b.shape[0]):
        for j in range(b.shape[1]):
            b[k, j] = state[layout.position[k, j]]
    for i in range(len(space.z)):
        for f in range(len(between) - 1):
            space.z[i] -= dense[data.columns[i, f]]
        for k in range(len(b)):
            space.z[i] -= data.rows[i, k] * dense[n_others + k]

    if len(space.z) < _SMALL_LEVEL * n_levels:
        _trade(
            data, variances, between, table, priors.rows[2 * layout.n_shrunk], rows[0], space, rng
        )
    else:
        _by_level(data, variances[0], between[0], space)
    for level in range(n_levels):
        spread = between[0] / (1.0 + between[0] * space.totals[level])
        effects[level] = spread * space.sums[level] + math.sqrt(spread) * rng.standard_normal()
    return True


@inner
def _trade(
    data: SiteData,
    variances: Floats,
    between: Floats,
    table: PriorTable,
    person_row: int,
    factor_row: int,
    space: SiteSpace,
    rng: np.random.Generator,
) -> None:
    """Redivide the sum of vr and the first factor's variance, slice-sampling their ratio."""
    total, trial = variances[0] + between[0], space.slice_state
    slicing.begin(trial, between[0] / variances[0], _SLICE_WIDTH)
    while True:
        ratio = slicing.trial(trial)
        variances[0], between[0] = total / (1.0 + ratio), total * ratio / (1.0 + ratio)
        density = _by_level(data, variances[0], between[0], space) - 2.0 * math.log(1.0 + ratio)
        density += log_prior_variance(table, person_row, variances[0])
        density += log_prior_variance(table, factor_row, between[0])
        if slicing.finished(trial, density, rng):
            break


@kernel
def _subtract(
    data: SiteData, raw: Patterns, effects: Floats, out: Patterns, space: SiteSpace
) -> None:
    """Write the patterns of the outcomes less the effects.

    A cell to be drawn then holds minus the effect in place of zero. Its draw is added to whatever
    it holds, so that does no harm.
    """
    moments, total, width = space.moments, space.z, data.rows.shape[1]
    n_predictors = width - data.seen.shape[1]
    for p in range(len(moments)):
        for k in range(width + 1):
            moments[p, k] = 0.0
    for i in range(len(total)):
        effect, p = effects[data.level[i]], data.pattern[i]
        for f in range(len(data.first_effect) - 2):
            effect += effects[data.first_effect[1] + data.columns[i, f]]
        for k in range(width):
            moments[p, k] += effect * data.rows[i, k]
        moments[p, width] += effect * effect
        total[i] = effect
    for p in range(len(moments)):
        for k in range(width):
            left = raw.present[p, k - n_predictors] if k >= n_predictors else 0.0
            for m in range(width):
                right = raw.present[p, m - n_predictors] if m >= n_predictors else 0.0
                change = left * (right * moments[p, width] - moments[p, m]) - right * moments[p, k]
                out.products[p, k, m] = raw.products[p, k, m] + change
    for row in range(len(data.drawn)):
        i = data.drawn[row]
        for k in range(n_predictors, width):
            shift = total[i] * raw.present[data.pattern[i], k - n_predictors]
            out.rows[row, k] = raw.rows[row, k] - shift


def _moved(layout: ParameterLayout) -> Ints:
    """Say what delta shifts. Of a shrunk predictor, that is the slopes and their top level."""
    shrunk = layout.predictor[layout.n_free :: len(layout.domain), None]
    uppers = np.where(np.arange(len(layout.upper)) < layout.n_pooled, -1, shrunk).ravel()
    moved = np.tile(np.append(layout.predictor, uppers), (2, 1))
    moved[1, layout.n_free : len(layout.predictor)] = -1
    return ints(moved)


class SiteChain:
    """A chain whose draws end with the factors' variances, as `state` and `priors.rows` do.

    `effects` holds the factors' effects at the draws `kept`, and `total` their sum over all draws.
    """

    def __init__(
        self,
        layout: ParameterLayout,
        patterns: Patterns,
        data: SiteData,
        priors: DomainPriors,
        kept: Ints,
        state: Floats,
        rng: np.random.Generator,
        tails: Tails | None = None,
    ) -> None:
        self.raw, self.data, self.moved = patterns, data, _moved(layout)
        self.places = {draw: place for place, draw in enumerate(kept.tolist())}
        n_factors, n_levels = len(data.first_effect) - 1, data.first_effect[1]
        shifted = patterns._replace(products=patterns.products.copy(), rows=patterns.rows.copy())
        self.persons = DomainChain(layout, shifted, priors, state[:-n_factors].copy(), rng, tails)
        self.rows = ints(priors.rows[-n_factors:])
        self.total = np.zeros(data.first_effect[-1])
        self.own = np.append(state[-n_factors:], self.total)
        self.effects = np.empty((len(kept), len(self.total)))
        size = data.entries[-1]
        self.space = SiteSpace(
            residual=np.zeros(len(layout.domain)),
            by_domain=np.zeros((2, layout.n_domains)),
            z=np.zeros(len(data.rows)),
            noise=np.zeros(len(data.rows)),
            values=np.ones(data.columns.shape[1]),
            base=np.zeros((size + 1, size + 1)),
            system=np.zeros((size + 1, size + 1)),
            cross=np.zeros(len(data.entries)),
            totals=np.zeros(n_levels),
            sums=np.zeros(n_levels),
            dense=np.zeros(size),
            moments=np.zeros((len(patterns.counts), data.rows.shape[1] + 1)),
            slice_state=slicing.Slice.new(),
        )

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill each row of `out` with the state after `thin` more sweeps."""
        chain, data, space = self.persons, self.data, self.space
        between, effects = np.split(self.own, [len(self.rows)])
        fixed = chain.layout, data, chain.priors, self.moved, chain.state, chain.space.b
        scratch = np.empty((1, len(chain.state)))
        # Alternating here leaves the ordinary sweep's kernel as it is, and compiles it only once.
        for row in range(len(out)):
            for _ in range(thin):
                chain.check(_update_sites(*fixed, self.own, self.rows, space, chain.rng))
                _subtract(data, self.raw, effects, chain.data, space)
                chain.space.products[:] = chain.data.products
                chain.advance(scratch, -1, 1)
            out[row] = np.append(chain.state, between)
            if first >= 0:
                self.total += effects
                if first + row in self.places:
                    self.effects[self.places[first + row]] = effects
