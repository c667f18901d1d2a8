"""What the likelihood fits share: the search for the optimum, and the record of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.boundary import (
    Deviance,
    is_on_boundary,
    is_singular,
    lost_variance,
)
from skmixed._models.mixed.engine.likelihood.evidence import EffectiveCounts, few_levels_dominate
from skmixed._models.mixed.engine.likelihood.inference import Sensitivity
from skmixed._models.mixed.engine.likelihood.smoothness import other_dips
from skmixed._models.mixed.engine.likelihood.stochastic import Stochastic, minimise_stochastic
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.engine.optimiser import Optimum, eigenpairs, minimise, spectrum
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.standardise import Standardised

# A direction in which the data explain less than this share of the effects' variance has none.
_NO_VARIANCE = 1e-6
_FLAT = 3e-4
PROBE = 1e-4
_SCORING_STEPS = 2
# Second starts are tried for models whose factorisation takes fewer multiplications than this.
CHEAP = 2e6


@dataclass(frozen=True)
class Estimate:
    """A likelihood fit.

    `directions` holds the parameters' derivatives along the columns of a square root of their
    sampling covariance. A linear model has a `sensitivity`, for its df. `runaway` is the direction
    of the coefficients under separation. `is_flat` says that the likelihood cannot tell some
    variances apart, and `is_rough` that rounding may have spoilt the results. `gap` estimates how
    much further the deviance could fall. The last two say where Laplace's method had trouble.
    `correlations` holds the estimates and the errors of the structured blocks' correlations.
    """

    parameters: Parameters
    directions: Parameters
    evidence: EffectiveCounts
    effects: tuple[Floats, ...]
    uncertainty: Uncertainty
    loglik: float
    gap: float
    n_evaluations: int
    singular: bool
    is_flat: bool
    correlations: Floats | None = None
    is_exact: bool = False
    is_rough: bool = False
    sensitivity: Sensitivity | None = None
    runaway: Floats | None = None
    #: A direction in which further predictors head for a limit that is a model too.
    limit: Floats | None = None
    used_expected_curvature: bool = False
    is_poorly_approximated: bool = False
    by_quadrature: bool = False
    #: Whether one of several residual sds is held just above its estimate of 0.
    has_no_sd: bool = False
    #: Where the search ended, for others to start from.
    end: tuple[Standardised, Any, Optimum] | None = None


def best_of_starts(
    deviance: Deviance, start: Callable[[float], Floats], problem: Problem
) -> tuple[Optimum, Floats]:
    """Descend, and again from afar where local optima occur.

    They do on the boundary, and where a few large levels can disagree with the many small ones.
    They also do where a structure ties the correlations of terms that may each lose their sd.
    """
    x, roots = start(1.0), deviance.roots
    for _ in range(_SCORING_STEPS if roots.size else 0):
        if not math.isfinite(deviance(x)[0]):
            break
        theta, fell_short = roots.rescaled()
        x = np.concatenate([theta, x[roots.size :]]) if np.isfinite(theta).all() else x
        if not fell_short:
            break
    best = descend(deviance, x)
    for factor, terms in zip(problem.factors, roots.terms, strict=False):
        for x in other_dips(deviance, best[0], factor, terms) if factor.is_smooth else ():
            other = descend(deviance, x)
            best = other if other[0].value < best[0].value - 1e-6 else best
    if deviance.solver.layout.cost >= CHEAP:
        return best
    doubtful = is_on_boundary(roots, best[0].x, best[1]) or best[0].gap > 1e-6
    doubtful |= any(block.size and block.n_sds > 1 for block in roots.structured)
    scales = [4.0, 0.15] if doubtful else []
    if few_levels_dominate(problem):
        scales = [4.0, 0.15, 0.02]
    for scale in scales:
        for x in roots.restarts(start(scale)):
            other = descend(deviance, x)
            best = other if other[0].value < best[0].value - 1e-6 else best
    return best


def descend(deviance: Deviance, x: Floats) -> tuple[Optimum, Floats]:
    """Return the optimum, and the projection onto the directions of v that have any variance."""
    search = minimise_stochastic if isinstance(deviance, Stochastic) else minimise
    optimum, roots = search(deviance, x, probe=PROBE), deviance.roots
    keep = np.eye(roots.n_terms)
    if math.isfinite(optimum.value):
        optimum = roots.settled(deviance, optimum)
        _return_to(deviance, optimum.x)
        for block in roots.free_blocks:
            share, vectors = eigenpairs(roots.mean_explained()[block, block])
            if share[0] < _NO_VARIANCE:
                some = vectors[:, share >= _NO_VARIANCE]
                keep[block, block] = some @ some.T
    return optimum, keep


def _return_to(deviance: Deviance, x: Floats) -> None:
    """Evaluate at x, unless the last evaluation was a probe from it, which is close enough."""
    if np.abs(deviance.roots.theta - x[: deviance.roots.size]).max(initial=0.0) > PROBE:
        deviance(x)


def examine(
    deviance: Deviance, optimum: Optimum, keep: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """Return the lost variance, each term's effective number of levels, and `correlations`."""
    roots = deviance.roots
    lost = np.zeros((0, *keep.shape))
    if not roots.size or not math.isfinite(optimum.value):
        return lost, roots.levels, None
    lost, correlations = roots.errors(deviance, optimum)
    if is_singular(keep):
        lost = np.concatenate([lost_variance(deviance, optimum.x, keep), lost])
    else:
        _return_to(deviance, optimum.x)
    return lost, roots.effective_levels(), correlations


def stacked_directions(
    scaled: Standardised, coef: Floats, root: Floats, phi: Floats, lost: Floats
) -> Parameters:
    """Return stacked changes in the data's units, and those of the root alone in `lost`."""
    if len(lost):
        coef, phi = (np.pad(each, [(0, len(lost)), (0, 0)]) for each in (coef, phi))
        root = np.concatenate([root, lost])
    return scaled.parameters(coef, root, phi)


def is_flat(hessian: Floats) -> bool:
    return len(hessian) > 1 and bool(spectrum(hessian)[1][0] < _FLAT)
