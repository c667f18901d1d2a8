"""The linear mixed model's fit, with results in the data's own units."""

import math

import numpy as np
from scipy.linalg import lapack

from skmixed._engine.arrays import Floats
from skmixed._engine.likelihood.boundary import is_singular, without_turns
from skmixed._engine.likelihood.evidence import gather
from skmixed._engine.likelihood.linear import LinearDeviance
from skmixed._engine.likelihood.optimiser import covariance_root
from skmixed._engine.likelihood.search import (
    PROBE,
    Estimate,
    best_of_starts,
    examine,
    is_flat,
    stacked_directions,
)
from skmixed._engine.standardise import Standardised


def fit_linear(scaled: Standardised, reml: bool) -> Estimate:
    deviance = LinearDeviance(scaled.problem, reml)
    solver, roots = deviance.solver, deviance.roots
    optimum, keep = best_of_starts(deviance, roots.start, scaled.problem)
    lost, levels = examine(deviance, optimum, keep)

    def population(theta: Floats) -> tuple[float, Floats, Floats]:
        deviance.solve(theta)
        chol = solver.coef_cholesky()
        inverse = lapack.dtrtri(chol, lower=True)[0] if chol.size else chol
        sigma = math.sqrt(deviance.variance)
        return sigma, sigma * solver.root[:-1, :-1], sigma * scaled.coef_map @ inverse.T

    axes = covariance_root(optimum.hessian).T
    probes = PROBE / np.maximum(1.0, np.abs(axes).max(axis=1, initial=0.0))
    nearby = [population(optimum.x + h * axis) for h, axis in zip(probes, axes, strict=True)]
    sigma, root, coef_root = population(optimum.x)
    variance = (coef_root**2).sum(axis=1)

    # The directions: each of Lambda's, then sigma's own, then the coefficients'.
    d, p, relative = len(axes), len(variance), math.sqrt(2 / deviance.count)
    d_root, d_phi = np.zeros((d + 1 + p, *root.shape)), np.zeros((d + 1 + p, 1))
    d_root[d], d_phi[d] = root * relative / 2, sigma**2 * relative
    wobble = (variance * relative) ** 2
    for i, (h, (near_sigma, _, near_coef_root)) in enumerate(zip(probes, nearby, strict=True)):
        growth = (near_sigma / sigma - 1) / h
        d_root[i] = sigma * roots.matrix(axes[i], floored=False)[:-1, :-1] + growth * root
        d_phi[i] = 2 * sigma**2 * growth
        wobble += (((near_coef_root**2).sum(axis=1) - variance) / h) ** 2
    d_coef = np.vstack([np.zeros((d + 1, p)), coef_root.T])
    d_root = without_turns(d_root, root, keep, roots)

    coef = scaled.coef_shift + scaled.coef_map @ deviance.solution[solver.size - p :]
    found = scaled.parameters(coef[None], (root @ keep)[None], np.array([[sigma**2]]))
    factor_roots = [each[0] for each in found.roots]
    by_factor = zip(factor_roots, solver.by_factor(deviance.solution), strict=True)
    criterion = optimum.value + deviance.count * 2 * math.log(scaled.unit)
    if reml:
        criterion -= 2 * float(np.log(scaled.coef_map.diagonal() / scaled.unit).sum())
    singular = is_singular(keep)
    return Estimate(
        parameters=found,
        directions=stacked_directions(scaled, d_coef, d_root, d_phi, sigma * lost),
        evidence=gather(scaled.problem, levels),
        effects=tuple((each @ v).T / sigma for each, v in by_factor),
        uncertainty=solver.uncertainty(factor_roots, sigma * scaled.coef_map),
        loglik=-criterion / 2,
        gap=optimum.gap,
        n_evaluations=optimum.n_evaluations + 1,
        singular=singular,
        is_flat=not singular and is_flat(optimum.hessian),
        is_exact=scaled.is_exact or deviance.variance < 1e-11,
        df=2 * variance**2 / wobble,
    )
