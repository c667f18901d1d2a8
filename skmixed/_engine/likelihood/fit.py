"""Maximum likelihood from start to finish, with results in the data's own units."""

import math

import numpy as np

from skmixed._engine import families
from skmixed._engine.likelihood.boundary import is_singular, without_turns
from skmixed._engine.likelihood.degeneracy import runaway_direction
from skmixed._engine.likelihood.evidence import gather
from skmixed._engine.likelihood.laplace import LaplaceDeviance, is_poisson
from skmixed._engine.likelihood.linear_fit import fit_linear
from skmixed._engine.likelihood.mode import fit_fixed
from skmixed._engine.likelihood.optimiser import Optimum, covariance_root
from skmixed._engine.likelihood.quadrature import QuadratureDeviance, check_grid
from skmixed._engine.likelihood.search import (
    Estimate,
    best_of_starts,
    descend,
    examine,
    is_flat,
    stacked_directions,
)
from skmixed._engine.problem import Problem
from skmixed._engine.standardise import Standardised, is_linear, rough_predictor, standardise


def maximise(problem: Problem, *, reml: bool, n_quad: int) -> Estimate:
    """Fit by (restricted) maximum likelihood, by quadrature if `n_quad` is above 1."""
    if is_linear(problem):
        return fit_linear(standardise(problem), reml)
    if n_quad > 1:
        check_grid(problem, n_quad)
    return _fit_general(standardise(problem), n_quad)


def _fit_general(scaled: Standardised, n_quad: int) -> Estimate:
    problem = scaled.problem
    fixed, phi = fit_fixed(problem)
    runaway = runaway_direction(problem, fixed)
    deviance = LaplaceDeviance(problem)
    optimum, keep = best_of_starts(
        deviance, lambda scale: deviance.start(0.6 * scale, fixed.vector, phi), problem
    )
    _refuse_exact_fit(deviance, optimum)
    if n_quad > 1 and problem.factors:
        deviance, laplace = QuadratureDeviance(problem, n_quad), optimum
        x = laplace.x.copy()
        # Laplace understates variances, and one left at zero would never move.
        on_diagonal = deviance.roots.diagonal
        x[on_diagonal] = np.where(np.abs(x[on_diagonal]) < 0.01, 0.1, x[on_diagonal])
        optimum, keep = descend(deviance, x)
    lost, levels = examine(deviance, optimum, keep)
    mode, roots = deviance.locate(optimum.x), deviance.roots
    if mode is None or not math.isfinite(optimum.value) or not deviance.factor_jointly():
        raise ValueError(
            "The likelihood could not be evaluated: the fitted means reach the edge of the range "
            "that this family and link allow. Use the family's default link, or a simpler model."
        )

    theta, phi, coef = deviance.split(optimum.x)
    root = roots.matrix(theta, floored=False)[:-1, :-1] @ keep
    found = scaled.parameters((scaled.coef_map @ coef)[None], root[None], phi[None])
    axes, edge = covariance_root(optimum.hessian).T, len(optimum.x) - len(coef)
    d_root, d_phi = np.zeros((len(axes), *root.shape)), np.zeros((len(axes), len(phi)))
    d_root[:, roots.row, roots.column] = axes[:, : roots.size]
    d_root = without_turns(d_root, root, keep, roots)
    slope = np.where(deviance.is_count, 2 * optimum.x[roots.size : edge], phi[deviance.dispersed])
    d_phi[:, deviance.dispersed] = axes[:, roots.size : edge] * slope
    factor_roots = [each[0] for each in found.roots]
    by_factor = zip(factor_roots, deviance.solver.by_factor(mode.vector), strict=True)
    singular = is_singular(keep) or any(map(is_poisson, phi[deviance.dispersed[deviance.is_count]]))
    return Estimate(
        parameters=found,
        directions=stacked_directions(
            scaled, axes[:, edge:] @ scaled.coef_map.T, d_root, d_phi, lost
        ),
        evidence=gather(problem, levels, mode.terms[families.CURVATURE]),
        effects=tuple((each @ v).T for each, v in by_factor),
        uncertainty=deviance.joint.uncertainty(factor_roots, scaled.coef_map),
        loglik=-optimum.value / 2,
        gap=max(optimum.gap, mode.gain),
        n_evaluations=optimum.n_evaluations + 1,
        singular=singular,
        is_flat=not singular and runaway is None and is_flat(optimum.hessian[:edge, :edge]),
        runaway=None if runaway is None else scaled.coef_map @ runaway,
    )


def _refuse_exact_fit(deviance: LaplaceDeviance, optimum: Optimum) -> None:
    """Refuse a fit in which a dispersion heads for zero, where the likelihood is unbounded."""
    problem = deviance.problem
    if len(deviance.dispersed):
        total = deviance.likelihood.rough_dispersion(rough_predictor(problem, 1.0))
        vanished = deviance.split(optimum.x)[1] / total < (1e-7 if optimum.gap > 1e-4 else 1e-13)
        for j in np.flatnonzero(
            vanished & np.isin(problem.families, families.SCALES_WITH_DISPERSION)
        ):
            which = f"of formula {j + 1} " if len(problem.families) > 1 else ""
            raise ValueError(
                f"The model fits the response {which}exactly, so the likelihood has no maximum. "
                "Check for duplicated rows, a response that is constant within groups, or a "
                "predictor computed from the response."
            )
