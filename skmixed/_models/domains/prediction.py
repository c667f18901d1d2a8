"""The domain model's predictions for persons, on the standardised scale."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.sampling.mixture import mixture_quantiles
from skmixed._models.domains.engine import levels, persons
from skmixed._models.domains.engine.levels import Evidence
from skmixed._models.domains.engine.persons import Effects, PersonSums, Population
from skmixed._models.domains.sites import Offsets, Sites, known_offsets

# Pairs of a unit and a combination of sites whose evidence is held at once.
_PAIRS_AT_ONCE = 250


@dataclass(frozen=True)
class Persons:
    """Rows to predict for, and what is known of their effects.

    Attributes
    ----------
    predictors : ndarray of shape (n, P)
    effects : {"conditional", "marginal", "zero"}
    given : (predictors, outcomes) or None
        Rows observed on the same persons, in the same order.
    inestimable : ndarray of shape (n,), or False
        The persons whose predictions rest on a row that the training design cannot estimate.
    sites : Sites or None
        None if the model has no random intercepts, or they are set to zero.
    """

    predictors: Floats
    effects: str = "conditional"
    given: tuple[Floats, Floats] | None = None
    inestimable: Bools | bool = False
    sites: Sites | None = None

    def __len__(self) -> int:
        return len(self.predictors)

    def take(self, rows: Ints) -> "Persons":
        """Keep some of the persons."""
        given = None if self.given is None else (self.given[0][rows], self.given[1][rows])
        inestimable = np.broadcast_to(self.inestimable, len(self))[rows]
        sites = None if self.sites is None else self.sites.take(rows)
        return Persons(self.predictors[rows], self.effects, given, inestimable, sites)

    def evidence(self, population: Population, rows: slice) -> PersonSums:
        """Return what `given` says of some persons, which may be nothing."""
        if self.given is not None:
            return persons.weigh(population, self.given[0][rows], self.given[1][rows])
        shape = len(self.predictors[rows]), len(population.subject)
        nothing = np.zeros((len(population.subject_domain), *shape))
        return PersonSums(nothing, nothing, nothing[0])

    def offsets(
        self, population: Population, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield batches, with their fitted site effects and the others' mean and variance."""
        assert self.sites is not None
        unknown = Offsets(population, self.sites, rng)
        for rows in population.batches(len(self)):
            known = known_offsets(population.site_effects, self.sites.known[rows])
            yield rows, known, *unknown.of(self.sites.cell[rows])

    def infer(
        self, population: Population, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[slice, Effects, Floats]]:
        """Yield batches, with their effects' distribution and the mean of the sites' part of r.

        With `rng`, the sites' effects are drawn and then count as known.
        """

        def own(rows: slice) -> Effects:
            effects = persons.infer(population, self.evidence(population, rows))
            return Effects(*map(np.zeros_like, effects)) if self.effects == "zero" else effects

        if self.sites is None:
            yield from (
                (rows, own(rows), np.zeros((1, 1))) for rows in population.batches(len(self))
            )
            return
        for rows, known, mean, variance in self.offsets(population, rng):
            offset = known + mean
            yield rows, persons.with_offset(population, own(rows), offset, variance), offset


def mean_effects(population: Population, people: Persons) -> tuple[Floats, Floats]:
    """Return the posterior means of r and each u_d, (n, 1 + D), and of the sites' effects, (n,)."""
    out, sites = np.empty((len(people), 1 + len(population.subject_domain))), np.empty(len(people))
    for rows, effects, offset in people.infer(population):
        out[rows, 0], sites[rows] = effects.mean.mean(axis=1), offset.mean(axis=1)
        out[rows, 1:] = effects.level_mean().mean(axis=2).T - out[rows, :1]
    out[:, 0] -= sites
    return out, sites


def means(population: Population, b: Floats, fitted: tuple[Floats, ...], people: Persons) -> Floats:
    """Return the mean outcomes, (n, J), from the posterior means of B and of the `fitted` sites."""
    out = people.predictors @ b
    if people.sites is not None:
        out += known_offsets(fitted, people.sites.known)
    if people.given is not None:
        effects, sites = mean_effects(population, people)
        out += effects[:, :1] + effects[:, 1 + population.domain]
        if people.sites is not None:
            # The fitted effects are already there, averaged over the same draws as `b`.
            counted = tuple(each.mean(axis=1, keepdims=True) for each in population.site_effects)
            out += sites[:, None] - known_offsets(counted, people.sites.known)
    return out


def site_moments(population: Population, people: Persons) -> tuple[Floats, Floats]:
    """Return the mean of each person's site effects, and the variance of their fitted level."""
    out, common = np.empty((2, len(people))), population.coefficients.mean(axis=0)
    for rows, known, mean, variance in people.offsets(population):
        level = people.predictors[rows] @ common + known + mean
        out[:, rows] = (known + mean).mean(axis=1), level.var(axis=1) + variance.mean(axis=1)
    return out[0], out[1]


def intervals(population: Population, people: Persons, tail: float, with_noise: bool) -> Floats:
    """Return equal-tailed intervals of shape (n, J, 2)."""
    out = np.empty((len(people), len(population.domain), 2))
    for rows, effects, _ in people.infer(population):
        shifts, variances = effects.level_mean(), effects.level_variance()
        for j, d in enumerate(population.domain):
            centres = people.predictors[rows] @ population.coefficients[j] + shifts[d]
            if with_noise or people.effects == "conditional":
                sds = np.sqrt(variances[d] + with_noise * population.residual[j])
                out[rows, j] = mixture_quantiles(centres, sds, [tail, 1 - tail])
            else:
                out[rows, j] = np.quantile(centres, [tail, 1 - tail], axis=1).T
    out[people.inestimable] = -np.inf, np.inf
    return out


def predictive_sds(population: Population, people: Persons) -> Floats:
    """Return the sd of a new measurement, of shape (n, J)."""
    out = np.empty((len(people), len(population.domain)))
    for rows, effects, _ in people.infer(population):
        shifts, variances = effects.level_mean(), effects.level_variance()
        for j, d in enumerate(population.domain):
            centres = people.predictors[rows] @ population.coefficients[j] + shifts[d]
            within = (variances[d] + population.residual[j]).mean(axis=1)
            out[rows, j] = np.sqrt(centres.var(axis=1) + within)
    out[people.inestimable] = np.inf
    return out


def sample_effects(population: Population, people: Persons, rng: np.random.Generator) -> Floats:
    """Draw r and each u_d once for each draw of `population`: shape (n, 1 + D, draws)."""
    out = np.empty((len(people), 1 + len(population.subject_domain), len(population.subject)))
    for rows, effects, offset in people.infer(population, rng):
        overall, shifts = effects.sample(rng)
        out[rows, 0], out[rows, 1:] = overall - offset, (shifts - overall).swapaxes(0, 1)
    out[people.inestimable] = np.nan
    return out


def sample_outcomes(
    population: Population, people: Persons, rng: np.random.Generator, *, noise: bool = True
) -> Floats:
    """Draw the outcomes, or their means, for each draw of `population`: shape (n, J, draws)."""
    out = np.empty((len(people), len(population.domain), len(population.subject)))
    for rows, effects, _ in people.infer(population, rng):
        shifts = effects.sample(rng)[1][population.domain]
        errors = np.sqrt(noise * population.residual[:, None]) * rng.standard_normal(shifts.shape)
        fixed = people.predictors[rows] @ population.coefficients
        out[rows] = (fixed + shifts + errors).swapaxes(0, 1)
    out[people.inestimable] = np.nan
    return out


def _log_densities(population: Population, people: Persons, y: Floats, rows: slice) -> Floats:
    evidence = persons.weigh(population, people.predictors[rows], y[rows])
    if people.effects == "zero":
        return -0.5 * evidence.deviance
    if people.given is None:
        return persons.log_density(population, evidence)
    known = people.evidence(population, rows)
    both = persons.log_density(population, evidence.plus(known))
    return both - persons.log_density(population, known)


def _given_fitted_sites(
    population: Population, people: Persons, y: Floats, rows: slice
) -> tuple[Floats, Evidence]:
    """Return the log densities were the unknown site effects zero, and the evidence on those."""
    assert people.sites is not None
    both = persons.weigh(population, people.predictors[rows], y[rows])
    known = None if people.given is None else people.evidence(population, rows)
    both = both if known is None else both.plus(known)
    values, evidence = persons.log_density(population, both), persons.of_offset(population, both)
    if known is not None:
        values -= persons.log_density(population, known)
        evidence = Evidence(*np.subtract(evidence, persons.of_offset(population, known)))
    fitted = known_offsets(population.site_effects, people.sites.known[rows])
    gain, evidence = levels.centred(evidence, fitted)
    return values + gain, evidence


def _units_with_sites(
    population: Population, people: Persons, y: Floats, units: Ints
) -> Iterator[tuple[Ints, Floats]]:
    """Yield some units at a time, with their log densities. The persons come sorted by unit."""
    assert people.sites is not None
    unknown, n_cells = Offsets(population, people.sites), max(len(people.sites.cells), 1)
    keys, pair = np.unique(units * n_cells + people.sites.cell, return_inverse=True)
    owner, cell = np.divmod(keys, n_cells)
    for pairs in levels.members(np.searchsorted(owner, owner) // _PAIRS_AT_ONCE):
        first, last = np.searchsorted(units, [owner[pairs[0]], owner[pairs[-1]] + 1])
        sums = np.zeros((3, len(pairs), len(population.subject)))
        for batch in population.batches(last - first):
            rows = slice(first + batch.start, min(first + batch.stop, last))
            values, evidence = _given_fitted_sites(population, people, y, rows)
            for total, part in zip(sums, (values, *evidence), strict=True):
                np.add.at(total, pair[rows] - pairs[0], part)
        here, starts = np.unique(owner[pairs], return_index=True)
        shared = unknown.log_mean_likelihoods(owner[pairs], cell[pairs], Evidence(*sums[1:]))
        yield here, np.add.reduceat(sums[0], starts) + shared


def unit_log_likelihoods(
    population: Population, people: Persons, y: Floats, units: Ints, n_units: int
) -> Floats:
    """Return each unit's log density at each draw, of shape (units, draws)."""
    out = np.zeros((n_units, len(population.subject)))
    if people.sites is not None:
        for here, values in _units_with_sites(population, people, y, units):
            out[here] = values
        return out
    for rows in population.batches(len(people)):
        np.add.at(out, units[rows], _log_densities(population, people, y, rows))
    return out


def log_predictive(
    population: Population, people: Persons, y: Floats, units: Ints, n_units: int
) -> Floats:
    """Return each unit's log density, averaged over the draws on the density scale.

    The persons come sorted by unit, so only one unfinished unit is ever carried along.
    """
    out, n_draws = np.full(n_units, np.nan), len(population.subject)
    if people.sites is not None:
        for here, values in _units_with_sites(population, people, y, units):
            out[here] = special.logsumexp(values, axis=1) - np.log(n_draws)
        return out
    open_unit, carried = -1, np.zeros(n_draws)
    for rows in population.batches(len(people)):
        here, starts = np.unique(units[rows], return_index=True)
        sums = np.add.reduceat(_log_densities(population, people, y, rows), starts)
        if here[0] == open_unit:
            sums[0] += carried
        open_unit, carried = here[-1], sums[-1]
        out[here] = special.logsumexp(sums, axis=1) - np.log(n_draws)
    return out
