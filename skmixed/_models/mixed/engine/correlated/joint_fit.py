"""The likelihood fit of a joint model with correlated Gaussian outcomes beside others."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.families import CURVATURE
from skmixed._models.mixed.engine.correlated.ends import held, settled, with_correlations
from skmixed._models.mixed.engine.correlated.laplace import CorrelatedLaplace, covered
from skmixed._models.mixed.engine.likelihood.boundary import drop_rotations, is_on_boundary
from skmixed._models.mixed.engine.likelihood.degeneracy import runaway_direction
from skmixed._models.mixed.engine.likelihood.evidence import gather
from skmixed._models.mixed.engine.likelihood.laplace import Collapse
from skmixed._models.mixed.engine.likelihood.mode import Mode, fit_fixed
from skmixed._models.mixed.engine.likelihood.search import (
    Estimate,
    best_of_starts,
    examine,
    is_flat,
    stacked_directions,
)
from skmixed._models.mixed.engine.optimiser import Optimum, covariance_root
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.standardise import standardise


def _search(
    problem: Problem, fixed: Mode, phi: Floats
) -> tuple[CorrelatedLaplace, Optimum, Floats]:
    """Search with the observed curvature, or with the expected one if that has no maximum."""

    def search(deviance: CorrelatedLaplace) -> tuple[CorrelatedLaplace, Optimum, Floats]:
        found = best_of_starts(
            deviance, lambda s: deviance.start(0.6 * s, fixed.vector, phi), problem
        )
        return deviance, *found

    with contextlib.suppress(Collapse):
        return search(CorrelatedLaplace(problem))
    return search(CorrelatedLaplace(problem, expected=True))


def fit_joint(problem: Problem, n_quad: int) -> Estimate:
    """Fit by Laplace's method."""
    if problem.has_extras:
        raise ValueError(
            "Correlated residuals are not built beside a zero part, an ordinal outcome, a family "
            "with a further parameter, or a dispersion formula if it has random terms or some "
            "outcome is not Gaussian. Drop one of the two, or correlate the rows through effects "
            "such as ar1(0 + visit | id)."
        )
    if n_quad > 1:
        raise ValueError("Quadrature is not built for correlated residuals. Leave n_quad=1.")
    scaled = standardise(problem)
    fixed, phi = fit_fixed(scaled.problem)
    runaway, units = runaway_direction(scaled.problem, fixed), np.where(covered(problem), phi, 1.0)
    size = scaled.problem.size / np.repeat(units, np.diff(problem.starts))
    scaled = replace(scaled, problem=replace(scaled.problem, size=size), dispersion_units=units)
    deviance, optimum, keep = _search(scaled.problem, fixed, phi)
    roots, noise, inner, own = deviance.roots, deviance.noise, deviance.inner, deviance.own
    if not math.isfinite(optimum.value):
        raise ValueError(
            "The likelihood could not be evaluated: the fitted means reach the edge of the range "
            "that this family and link allow. Use the family's default link, or a simpler model."
        )
    optimum = settled(deviance, noise, own.start, optimum)
    lost, levels, correlations = examine(deviance, optimum, keep)
    x, is_held = optimum.x, np.zeros(len(optimum.x), bool)
    is_held[own] = held(noise, x[own])
    axes, edge = covariance_root(optimum.hessian).T * ~is_held, len(x) - problem.X.shape[1]
    correlations = with_correlations(correlations, deviance, noise, own.start, optimum, axes)
    deviance(x)
    inner.factor_jointly()

    theta, phi = x[: roots.size], deviance.dispersions(x)
    root = roots.matrix(theta, floored=False)[:-1, :-1] @ keep
    found, d_phi = deviance.parameters(scaled, root, x), np.zeros((len(axes), len(phi)))
    d_root = drop_rotations(roots.changes(theta, axes[:, : roots.size]), root, keep, roots)
    d_phi[:, deviance.free] = axes[:, own][:, : len(deviance.free)] * phi[deviance.free]
    d_phi[:, deviance.dispersed] = axes[:, own.stop : edge] * inner.dispersion_rates(inner.x)
    directions = stacked_directions(scaled, axes[:, edge:] @ scaled.coef_map.T, d_root, d_phi, lost)
    d_own = tuple(np.pad(axes[:, own][:, at], ((0, len(lost)), (0, 0))) for at in noise.spans)
    curvature, is_other = (
        np.ones(len(size)),
        np.repeat(~deviance.is_covered, np.diff(problem.starts)),
    )
    curvature[is_other] = inner.mode.terms[CURVATURE, : is_other.sum()]
    evidence, factor_roots = gather(problem, levels, curvature), [each[0] for each in found.roots]
    singular = is_on_boundary(roots, x, keep) or bool(is_held.any())
    singular |= any(evidence.has_vanished(j, phi[j]) for j in deviance.dispersed[inner.may_vanish])
    by_factor = zip(factor_roots, deviance.solver.by_factor(inner.mode.vector), strict=True)
    return Estimate(
        parameters=found,
        directions=replace(directions, residuals=d_own),
        evidence=evidence,
        effects=tuple((each @ v).T for each, v in by_factor),
        uncertainty=inner.joint.uncertainty(factor_roots, scaled.coef_map),
        loglik=-optimum.value / 2,
        gap=max(optimum.gap, inner.mode.gain),
        n_evaluations=optimum.n_evaluations + 1,
        singular=singular,
        correlations=correlations,
        is_flat=not singular and runaway is None and is_flat(optimum.hessian[:edge, :edge]),
        used_expected_curvature=inner.expected,
        runaway=None if runaway is None else scaled.coef_map @ runaway,
        end=(scaled, deviance, optimum),
    )
