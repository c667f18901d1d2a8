"""The domain model's predictions for persons, on the standardised scale."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.sampling.mixture import mixture_quantiles
from skmixed._models.domains.engine import persons
from skmixed._models.domains.engine.persons import Effects, PersonSums, Population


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
    """

    predictors: Floats
    effects: str = "conditional"
    given: tuple[Floats, Floats] | None = None
    inestimable: Bools | bool = False

    def __len__(self) -> int:
        return len(self.predictors)

    def take(self, rows: Ints) -> "Persons":
        """Keep some of the persons."""
        given = None if self.given is None else (self.given[0][rows], self.given[1][rows])
        inestimable = np.broadcast_to(self.inestimable, len(self))[rows]
        return Persons(self.predictors[rows], self.effects, given, inestimable)

    def evidence(self, population: Population, rows: slice) -> PersonSums:
        """Return what `given` says of some persons, which may be nothing."""
        if self.given is not None:
            return persons.weigh(population, self.given[0][rows], self.given[1][rows])
        shape = len(self.predictors[rows]), len(population.subject)
        nothing = np.zeros((len(population.subject_domain), *shape))
        return PersonSums(nothing, nothing, nothing[0])

    def infer(self, population: Population, rows: slice) -> Effects:
        """Return the distribution of some persons' effects."""
        effects = persons.infer(population, self.evidence(population, rows))
        return Effects(*map(np.zeros_like, effects)) if self.effects == "zero" else effects


def mean_effects(population: Population, people: Persons) -> Floats:
    """Return the posterior means of r and each u_d, of shape (n, 1 + D)."""
    out = np.empty((len(people), 1 + len(population.subject_domain)))
    for rows in population.batches(len(people)):
        effects = people.infer(population, rows)
        out[rows, 0] = effects.mean.mean(axis=1)
        out[rows, 1:] = effects.level_mean().mean(axis=2).T - out[rows, :1]
    return out


def means(population: Population, b: Floats, people: Persons) -> Floats:
    """Return the mean outcomes, of shape (n, J); `b` is the posterior mean of B."""
    out = people.predictors @ b
    if people.given is not None:
        effects = mean_effects(population, people)
        out += effects[:, :1] + effects[:, 1 + population.domain]
    return out


def intervals(population: Population, people: Persons, tail: float, with_noise: bool) -> Floats:
    """Return equal-tailed intervals of shape (n, J, 2)."""
    out = np.empty((len(people), len(population.domain), 2))
    for rows in population.batches(len(people)):
        effects = people.infer(population, rows)
        levels, variances = effects.level_mean(), effects.level_variance()
        for j, d in enumerate(population.domain):
            centres = people.predictors[rows] @ population.coefficients[j] + levels[d]
            if with_noise or people.effects == "conditional":
                sds = np.sqrt(variances[d] + with_noise * population.residual[j])
                out[rows, j] = mixture_quantiles(centres, sds, [tail, 1 - tail])
            else:
                out[rows, j] = np.quantile(centres, [tail, 1 - tail], axis=1).T
    out[people.inestimable] = -np.inf, np.inf
    return out


def sample_effects(population: Population, people: Persons, rng: np.random.Generator) -> Floats:
    """Draw r and each u_d once for each draw of `population`: shape (n, 1 + D, draws)."""
    out = np.empty((len(people), 1 + len(population.subject_domain), len(population.subject)))
    for rows in population.batches(len(people)):
        overall, levels = people.infer(population, rows).sample(rng)
        out[rows, 0], out[rows, 1:] = overall, (levels - overall).swapaxes(0, 1)
    out[people.inestimable] = np.nan
    return out


def sample_outcomes(population: Population, people: Persons, rng: np.random.Generator) -> Floats:
    """Draw the outcomes once for each draw of `population`: shape (n, J, draws)."""
    out = np.empty((len(people), len(population.domain), len(population.subject)))
    for rows in population.batches(len(people)):
        levels = people.infer(population, rows).sample(rng)[1][population.domain]
        noise = np.sqrt(population.residual[:, None]) * rng.standard_normal(levels.shape)
        fixed = people.predictors[rows] @ population.coefficients
        out[rows] = (fixed + levels + noise).swapaxes(0, 1)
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


def unit_log_likelihoods(
    population: Population, people: Persons, y: Floats, units: Ints, n_units: int
) -> Floats:
    """Return each unit's log density at each draw, of shape (units, draws)."""
    out = np.zeros((n_units, len(population.subject)))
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
    open_unit, carried = -1, np.zeros(n_draws)
    for rows in population.batches(len(people)):
        here, starts = np.unique(units[rows], return_index=True)
        sums = np.add.reduceat(_log_densities(population, people, y, rows), starts)
        if here[0] == open_unit:
            sums[0] += carried
        open_unit, carried = here[-1], sums[-1]
        out[here] = special.logsumexp(sums, axis=1) - np.log(n_draws)
    return out
