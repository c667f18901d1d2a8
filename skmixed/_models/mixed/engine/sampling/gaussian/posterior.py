"""Draw from the posterior of Gaussian outcomes with correlated residuals, or many variances."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.priors import PriorTable
from skmixed._engine.sampling.chains import Settings
from skmixed._models.mixed.engine.correlated.units import is_gaussian, prepare
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling import posterior
from skmixed._models.mixed.engine.sampling.gaussian.stage import MANY, GaussianStage
from skmixed._models.mixed.engine.sampling.gibbs import posterior as gibbs
from skmixed._models.mixed.engine.sampling.peaks import Conflict
from skmixed._models.mixed.engine.sampling.stage import Stage, divide
from skmixed._models.mixed.engine.standardise import Standardised

# For one outcome with independent residuals, `LinearStage` is as quick on fewer coordinates.
_MANY = 16
# Columns are only rescaled if they are this sparse, and this well conditioned.
_SPARSE, _CONDITION = 0.5, 300.0


def suits(problem: Problem, priors: PriorTable) -> bool:
    """Say whether this is the sampler for a model whose coefficients have normal priors."""
    if problem.residuals or not is_gaussian(problem):
        return bool(problem.residuals)
    if priors.has_callbacks or any(factor.sparse for factor in problem.factors):
        return False
    sizes = priors.codes[:, 1]
    count = (sizes * (sizes + 1) // 2).sum()
    count += sum(own.size for factor in problem.factors for own in factor.structured)
    fewest = _MANY if problem.n_outcomes == 1 else MANY
    return bool(count >= fewest and len(divide(problem.factors)) == 1)


def in_units(problem: Problem) -> Standardised:
    """Standardise a problem. A design full of zeros keeps them, and so has fewer products."""
    scaled = prepare(problem)
    n, p = problem.starts[problem.n_outcomes], problem.coef_starts[problem.n_outcomes]
    X, to = problem.X[:n, :p], scaled.coef_map.copy()
    if not p or np.count_nonzero(X) > _SPARSE * X.size:
        return scaled
    norms = np.sqrt(np.average(X**2, axis=0, weights=(problem.weight * scaled.problem.size)[:n]))
    if not np.linalg.cond(to[:p, :p] * norms[:, None]) < _CONDITION:
        return scaled
    to[:p, :p], columns = np.diag(scaled.unit / norms), scaled.problem.X.copy(order="F")
    columns[:n, :p] = X / norms
    return replace(scaled, problem=replace(scaled.problem, X=columns), coef_map=to)


def draw(
    problem: Problem, priors: PriorTable, rows: Floats, target: Floats, settings: Settings
) -> posterior.Posterior:
    """Run the chains, given that ``rows @ beta - target`` is standard normal."""
    scaled = in_units(problem)
    prior = posterior.standardise_prior(scaled, rows, target)
    if gibbs.are_quicker(scaled.problem) and (sweeps := gibbs.prepare(scaled, priors, prior)):
        return gibbs.draw(scaled, sweeps, settings)

    def build(each: Standardised) -> tuple[list[Stage], Floats]:
        stage = GaussianStage(each, priors, prior)
        stage.find_peak(stage.phi[:0], stage.phi[:0], stage.phi)
        stage.search(stage.phi, Conflict.of(prior, np.zeros(len(prior.linear))))
        return [stage], stage.phi

    return run(scaled, build, settings, posterior.MixedChain)


def run(
    scaled: Standardised,
    build: Callable[[Standardised], tuple[list[Stage], Floats]],
    settings: Settings,
    new_chain: Callable[..., Any],
    n_scales: int = 0,
) -> posterior.Posterior:
    """Run chains on the one stage that `build` makes, and report the residuals' parameters."""
    scaled, stages, phi = posterior.set_up(scaled, build)
    stage, width = stages[0], len(scaled.dispersion_units)
    assert isinstance(stage, GaussianStage)
    scaled = replace(scaled, dispersion_units=stage.space.units)
    found = posterior.run_chains(
        scaled, stages, phi, stage.space.priors, settings, new_chain, n_scales
    )
    xs = found.run.draws.reshape(-1, found.run.draws.shape[2])
    own, residuals = stage.layout.parameters(xs, found.parameters.dispersion)
    dispersion = np.pad(own, [(0, 0), (0, width - own.shape[1])], constant_values=1.0)
    parameters = replace(found.parameters, dispersion=dispersion, residuals=residuals)
    return replace(found, parameters=parameters)
