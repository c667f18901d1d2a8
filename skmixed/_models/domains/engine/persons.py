"""What a person's residuals say about their effects r and u, for many parameter draws at once.

Arrays have the draws on their last axis. V is diagonal plus two nested levels, so nothing here
inverts a matrix: domain d's outcomes enter through s = sum 1/ve and t = sum e/ve alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats, Ints
from skmixed._models.domains.engine.levels import Evidence


class Population(NamedTuple):
    """Draws of the coefficients and person variances."""

    domain: Ints  # (J,)
    coefficients: Floats  # (J, P, draws)
    subject: Floats  # (draws,)
    subject_domain: Floats  # (D, draws)
    residual: Floats  # (J, draws)
    site_variances: tuple[Floats, ...] = ()  # (draws,) for each factor
    site_effects: tuple[Floats, ...] = ()  # (levels, draws) for each factor

    def batches(self, n_persons: int) -> Iterator[slice]:
        """Divide the persons so that memory stays bounded."""
        step = max(VALUES_IN_CACHE // (5 * len(self.subject)), 1)
        return (slice(first, first + step) for first in range(0, n_persons, step))


class PersonSums(NamedTuple):
    """Sums over each person's observed outcomes. Those of two sets of outcomes add."""

    totals: Floats  # (D, persons, draws): s
    sums: Floats  # (D, persons, draws): t
    deviance: Floats  # (persons, draws): -2 log density, were r and u zero

    def plus(self, other: "PersonSums") -> "PersonSums":
        """Return the evidence of both sets of outcomes."""
        return PersonSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Effects(NamedTuple):
    """r ~ N(mean, variance), and given r, r + u_d ~ N(damping r + shift, spread)."""

    mean: Floats  # (persons, draws)
    variance: Floats
    damping: Floats  # (D, persons, draws)
    shift: Floats
    spread: Floats

    def level_mean(self) -> Floats:
        """Return the mean of r + u_d."""
        return self.damping * self.mean + self.shift

    def level_variance(self) -> Floats:
        """Return the variance of r + u_d."""
        return self.damping**2 * self.variance + self.spread

    def sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw r and r + u_d."""
        overall = self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape)
        noise = np.sqrt(self.spread) * rng.standard_normal(self.spread.shape)
        return overall, self.damping * overall + self.shift + noise


def weigh(population: Population, predictors: Floats, y: Floats) -> PersonSums:
    """Sum up the observed outcomes; NaN marks a missing one."""
    seen = ~np.isnan(y)
    shape = (len(population.subject_domain), len(y), len(population.subject))
    totals, sums = np.zeros(shape), np.zeros(shape)
    weights = 1 / population.residual
    deviance = seen @ np.log(2 * np.pi * population.residual)
    for d in range(len(totals)):
        members = population.domain == d
        totals[d] = seen[:, members] @ weights[members]
    for j in np.flatnonzero(seen.any(axis=0)):
        residual = y[:, j, None] - predictors @ population.coefficients[j]
        residual[~seen[:, j]] = 0.0
        weighted = residual * weights[j]
        sums[population.domain[j]] += weighted
        deviance += np.multiply(weighted, residual, out=residual)
    return PersonSums(totals, sums, deviance)


def infer(population: Population, evidence: PersonSums) -> Effects:
    """Return the normal conditional of each person's effects."""
    within = population.subject_domain[:, None]
    damping = 1 / (1 + within * evidence.totals)
    spread = within * damping
    variance = 1 / (1 / population.subject + (damping * evidence.totals).sum(axis=0))
    mean = variance * (damping * evidence.sums).sum(axis=0)
    return Effects(mean, variance, damping, spread * evidence.sums, spread)


def with_offset(
    population: Population, effects: Effects, mean: Floats, variance: Floats
) -> Effects:
    """Return the distribution of r + o in place of r's, for an offset o of this distribution."""
    kept = effects.variance / population.subject
    return effects._replace(
        mean=effects.mean + kept * mean, variance=effects.variance + kept**2 * variance
    )


def of_offset(population: Population, evidence: PersonSums) -> Evidence:
    """Return what each person says about an offset to all of their outcomes."""
    damping = 1 / (1 + population.subject_domain[:, None] * evidence.totals)
    total = (damping * evidence.totals).sum(axis=0)
    kept = 1 / (1 + population.subject * total)
    return Evidence(kept * total, kept * (damping * evidence.sums).sum(axis=0))


def log_density(population: Population, evidence: PersonSums) -> Floats:
    """Return the joint log density of each person's observed outcomes, effects integrated out."""
    effects = infer(population, evidence)
    explained = (effects.shift * evidence.sums).sum(axis=0) + effects.mean**2 / effects.variance
    narrowing = np.log(effects.damping).sum(axis=0) + np.log(effects.variance / population.subject)
    return 0.5 * (explained + narrowing - evidence.deviance)
