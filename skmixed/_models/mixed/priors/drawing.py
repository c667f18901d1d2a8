"""Choose the sampler that a mixed model's resolved priors need, and run it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skmixed._engine.arrays import ints
from skmixed._engine.sampling.chains import Settings
from skmixed._models.mixed.engine.correlated.units import is_gaussian
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling import posterior, reserve
from skmixed._models.mixed.engine.sampling.gaussian import beside, shrunken
from skmixed._models.mixed.engine.sampling.gaussian import posterior as gaussian
from skmixed._models.mixed.engine.sampling.gaussian.latent import AsEffects
from skmixed._models.mixed.engine.sampling.scaled import chain
from skmixed._models.mixed.engine.sampling.scaled.model import Group, ScaledPrior
from skmixed._models.mixed.engine.standardise import standardise
from skmixed._models.mixed.priors.coefficients import ColumnScales
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed._models.mixed.priors.resolve import ResolvedPriors
from skmixed._models.mixed.priors.scales import PlainFit
from skmixed.priors import Normal, StudentT
from skmixed.priors._assignment import is_built_in


def draw(
    problem: Problem, plain: PlainFit, priors: ResolvedPriors, settings: Settings
) -> posterior.Posterior:
    """Draw from the posterior."""
    is_own = any(part.prior._has_own_density() for part in priors.coefficients.parts)
    if problem.residuals and (is_own or not is_gaussian(problem)):
        if priors.coefficients.is_normal and (own := beside.suited(problem)) is not None:
            return beside.draw(own, priors.table, priors.coef_rows, priors.coef_target, settings)
        return _draw_as_effects(problem, plain, priors, settings, is_own)
    if priors.columns is None or priors.coefficients.is_normal:
        table, normal = priors.table, (priors.coef_rows, priors.coef_target)
        if gaussian.suits(problem, table):
            moves = partial(gaussian.draw, problem, table, *normal)
        else:
            coef_prior = posterior.standardise_prior(plain.scaled, *normal)
            moves = partial(posterior.draw, plain.scaled, table, coef_prior)
        return reserve.draw(moves, problem, table, normal, settings)
    joint = priors.coefficients
    sampler = shrunken if problem.residuals else chain
    found = sampler.draw(problem, priors.table, _scaled_prior(joint, priors.columns), settings)
    # A Student-t has a density of its own, so the scales that sampled it are not kept.
    scales, count = found.parameters.scales, len(joint.scale_names)
    kept = scales[:, :count].copy() if scales is not None and count else None
    return replace(found, parameters=replace(found.parameters, scales=kept))


def _draw_as_effects(
    problem: Problem, plain: PlainFit, priors: ResolvedPriors, settings: Settings, is_own: bool
) -> posterior.Posterior:
    reason = (
        "your own prior on coefficients" if is_own else "an outcome that is not plainly Gaussian"
    )
    latent = AsEffects(problem, priors.table, reason)
    for part, mixture, _ in priors.coefficients.shrunken:
        if mixture.follows_noise and part.outcome in latent.outcomes:
            raise ValueError(
                f"Correlated residuals cannot be sampled with both {reason} and {part.prior!r} on "
                "their outcome. Use Ridge() there."
            )
    if priors.coefficients.is_normal:
        plain = PlainFit(plain.families, latent.problem, standardise(latent.problem))
    found = draw(latent.problem, plain, replace(priors, table=latent.priors), settings)
    return latent.restored(found)


def _scaled_prior(joint: JointPrior, columns: ColumnScales) -> ScaledPrior:
    """Restate the prior for the sampler. Its scales start wide, so that the data speak first."""
    loc, unit, groups = columns.centres.copy(), 10 * columns.weak, []
    for (_, prior, own, outcome), mixture, _ in joint.shrunken:
        loc[own], unit[own] = 0.0, 1 / prior.predictor_sd
        start = np.array([law.centre for law in mixture.laws])
        spread = np.mean(columns.weak[own] / unit[own]) / 4
        start[0] = math.log(spread / (1 if mixture.is_shared else math.sqrt(len(own))))
        groups.append(Group(mixture, own, outcome, start))
    normal, densities = [], []
    for _, prior, own, outcome in joint.parts:
        if is_built_in(prior, StudentT):
            reach = columns.weak[own] + np.abs(loc[own] - prior.loc)
            start = np.log(np.maximum(reach / prior.scale, 1.0))
            groups.append(Group(prior._mixture(), own, outcome, start))
        elif is_built_in(prior, Normal):
            normal += own
        elif prior._has_own_density():
            densities.append((own, prior._checked_logpdf))
        if is_built_in(prior, StudentT | Normal):
            loc[own], unit[own] = prior.loc, prior.scale
    return ScaledPrior(joint.rows, loc, unit, ints(normal), groups, densities)
