"""Run the domain model's chains, with or without random intercepts."""

from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.chains import Run, Settings, sample
from skmixed._models.domains.design import DomainRows
from skmixed._models.domains.engine.chain import DomainChain, starting_point
from skmixed._models.domains.engine.jumps import JumpingChain, Plan, plan_jumps
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import canonical_order, summarise
from skmixed._models.domains.engine.sites import SiteChain, site_data
from skmixed._models.domains.priors import ResolvedDomainPriors


class SiteDraws(NamedTuple):
    """The effects of every factor's levels, side by side."""

    draws: Floats  # (chains, evenly spaced draws, levels)
    means: Floats  # over all the draws


class DomainSampler:
    """The rows, reduced once for any number of runs."""

    def __init__(self, layout: ParameterLayout, rows: DomainRows) -> None:
        order = canonical_order(rows.predictors, rows.y)
        predictors, y = rows.predictors[order], rows.y[order]
        self.layout, self.n_factors = layout, rows.codes.shape[1]
        self.rows, self.patterns = (predictors, y), summarise(predictors, y)
        self.sites = site_data(predictors, y, rows.codes[order]) if self.n_factors else None

    def run(self, priors: ResolvedDomainPriors, how: Settings) -> tuple[Run, SiteDraws | None]:
        """Return draws that end with the factors' variances, and the factors' effects."""
        layout, data, sites = self.layout, self.patterns, self.sites
        size = layout.sections()[-1].stop + self.n_factors
        starts = [(self._start(priors, rng), rng, priors.tails) for rng in how.generators()]
        if sites is None:
            plan = self._plan(priors, how)
            plain = [
                DomainChain(layout, data, priors.engine, *each)
                if plan is None
                else JumpingChain(layout, data, priors.engine, plan, *each)
                for each in starts
            ]
            return sample(plain, size, how), None
        # The pointwise log-likelihood takes every kept draw, so the persons bound them too.
        kept = how.effect_draws(max(sites.first_effect[-1], len(sites.rows) // 4))
        chains = [SiteChain(layout, data, sites, priors.engine, kept, *each) for each in starts]
        run = sample(chains, size, how)
        means = np.mean([chain.total for chain in chains], axis=0) / how.n_draws
        return run, SiteDraws(np.array([chain.effects for chain in chains]), means)

    def _plan(self, priors: ResolvedDomainPriors, how: Settings) -> Plan | None:
        # A stream apart from every chain's.
        rng = np.random.default_rng(np.random.SeedSequence(how.seed.entropy, spawn_key=(0, 0)))
        start = self._start(priors, rng), rng, priors.tails
        pilot = DomainChain(self.layout, self.patterns, priors.engine, *start)
        return plan_jumps(pilot, *self.rows)

    def _start(self, priors: ResolvedDomainPriors, rng: np.random.Generator) -> Floats:
        state = starting_point(self.layout, rng)
        between = 0.1 * np.exp(rng.uniform(-1, 1, self.n_factors))
        return priors.into_support(np.append(state, between))
