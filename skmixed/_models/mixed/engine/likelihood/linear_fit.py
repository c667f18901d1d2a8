"""The linear mixed model's fit, with results in the data's own units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.boundary import drop_rotations, is_on_boundary
from skmixed._models.mixed.engine.likelihood.evidence import gather
from skmixed._models.mixed.engine.likelihood.inference import Sensitivity
from skmixed._models.mixed.engine.likelihood.linear import LinearDeviance, OrthogonalDeviance
from skmixed._models.mixed.engine.likelihood.roots import Roots
from skmixed._models.mixed.engine.likelihood.search import (
    Estimate,
    best_of_starts,
    descend,
    examine,
    is_flat,
    stacked_directions,
)
from skmixed._models.mixed.engine.likelihood.stochastic import suited
from skmixed._models.mixed.engine.linalg.orthogonal import is_affordable
from skmixed._models.mixed.engine.linalg.sparse_products import products_of
from skmixed._models.mixed.engine.optimiser import Optimum, covariance_root, sharpened
from skmixed._models.mixed.engine.standardise import Standardised

# Cross-products lose a digit for each power of ten in `LinearDeviance.stiffness`. Past the first
# number a fit is repeated without them, and past the second they cannot be trusted.
_STIFF, _TOO_STIFF = 1e6, 1e10
# So is a fit in which an sd is this many times the noise: the search takes steps of about 1.
_LARGE = 100.0
# A residual variance, as a share of the response's, that cross-products cannot tell from zero;
# and one that nothing can.
_UNRESOLVED, _EXACT = 1e-11, 1e-21
_MAX_ROUNDS = 8


class _Found(NamedTuple):
    """An optimum, in the units of `scaled`. `keep` is as `descend` returns it."""

    scaled: Standardised
    deviance: LinearDeviance
    optimum: Optimum
    keep: Floats


def fit_linear(scaled: Standardised, reml: bool, start: Floats | None = None) -> Estimate:
    """Fit one Gaussian outcome with the identity link."""
    deviance = suited(LinearDeviance, scaled.problem)(scaled.problem, reml)
    if start is None:
        end = best_of_starts(deviance, deviance.roots.start, scaled.problem)
    else:
        end = descend(deviance, start)
    first = _Found(scaled, deviance, *end)
    estimate, x = _estimate(first), first.optimum.x
    stiffness, largest = deviance.stiffness(), np.abs(deviance.roots.entries(x)).max(initial=0.0)
    # Large effects that are all but perfectly correlated only look flat.
    is_large = largest > _LARGE / (10 if estimate.is_flat else 1)
    if scaled.is_exact or not (len(x) and (stiffness > _STIFF or is_large)):
        return estimate

    if scaled.problem.n_probes or not is_affordable(deviance.solver.pattern, len(scaled.problem.y)):
        if stiffness > _TOO_STIFF:
            return replace(estimate, is_rough=True, is_exact=False)
        return _estimate(_refine(first, type(deviance)))
    # With no penalty on the effects, only the least-squares residuals remain.
    free = OrthogonalDeviance(scaled.problem, reml)
    free.solve(free.roots.start(1e13))
    least = max(_EXACT, _rounding(scaled) ** 2)
    if free.variance < least and deviance.variance < max(_UNRESOLVED, least):
        return replace(estimate, is_exact=True)
    found = _refine(first, OrthogonalDeviance)
    return replace(_estimate(found), is_exact=found.deviance.variance < least)


def _rounding(scaled: Standardised) -> float:
    """Return the rounding error in a standardised row, which grows with its distance from zero."""
    total, shifts = 0.0, [scaled.coef_shift, *(np.zeros(len(to)) for to in scaled.maps)]
    for to, shift in zip([scaled.coef_map, *scaled.maps], shifts, strict=True):
        sizes = np.linalg.norm(np.linalg.inv(to), axis=0)
        total += sizes @ (np.abs(shift) + np.linalg.norm(to, axis=1))
    return 4 * math.ulp(1.0) * total


def _refine(first: _Found, kind: type[LinearDeviance]) -> _Found:
    """Search again along the effects' principal axes, each in its own unit, until those settle."""
    problem, roots, count = first.scaled.problem, first.deviance.roots, first.optimum.n_evaluations
    axes, sds = _principal_axes(roots.matrix(first.optimum.x)[:-1, :-1], roots)
    turn = axes * np.maximum(sds, 1.0)
    for _ in range(_MAX_ROUNDS):
        scaled = first.scaled.rotated([turn[terms, terms] for terms in roots.terms])
        deviance = kind(scaled.problem, first.deviance.reml)
        deviance.roots.information[:] = 1.0
        optimum, keep = best_of_starts(deviance, roots.start, problem)
        count, units = count + optimum.n_evaluations, _units(deviance, optimum.x)
        if optimum.gap < 1e-6 and np.abs(np.log10(linalg.svdvals(units))).max() < 1:
            break
        turn = np.multiply(*_principal_axes(turn @ units, roots))
    optimum = sharpened(deviance, optimum._replace(n_evaluations=count))
    return _Found(scaled, deviance, deviance.roots.settled(deviance, optimum), keep)


def _units(deviance: LinearDeviance, x: Floats) -> Floats:
    """Return a root of the covariance of a level's own estimate: its effects' plus their noise.

    That noise includes the effects of the factors nested in the level, so it too can be vast.
    """
    roots = deviance.roots
    axes, sds = _principal_axes(roots.matrix(x)[:-1, :-1], roots)
    root = np.linalg.qr((axes * np.maximum(sds, 1e-3)).T).R.T
    deviance(roots.parameters(root, roots.start(1.0)))
    axes, shares = _principal_axes(roots.mean_explained(), roots)
    return root @ axes / np.sqrt(np.maximum(shares, 1e-12))


def _principal_axes(matrix: Floats, roots: Roots) -> tuple[Floats, Floats]:
    """Return the left singular vectors and values of each block.

    A structured block cannot be turned, so it keeps its terms, with the lengths of their rows.
    """
    parts = [np.linalg.svd(matrix[block, block]) for block in roots.blocks]
    axes, sizes = linalg.block_diag(*(p.U for p in parts)), np.hstack([p.S for p in parts])
    for block in roots.structured:
        lengths = np.linalg.norm(matrix[block.terms, block.terms], axis=1)
        axes[block.terms, block.terms] = np.eye(block.k)
        sizes[block.terms] = block.pooled(lengths)[block.sd_of]
    return axes, sizes


def _estimate(found: _Found) -> Estimate:
    scaled, deviance, optimum, keep = found
    solver, roots = deviance.solver, deviance.roots
    lost, levels, correlations = examine(deviance, optimum, keep)
    deviance.solve(optimum.x)
    sigma, chol = math.sqrt(deviance.variance), solver.coef_cholesky()
    inverse = linalg.lapack.dtrtri(chol, lower=True)[0] if chol.size else chol
    root, coef_root = sigma * solver.root[:-1, :-1], sigma * scaled.coef_map @ inverse.T

    # The directions: each of Lambda's, then sigma's own, then the coefficients'.
    axes, p = covariance_root(optimum.hessian).T, len(chol)
    d = len(axes) + 1
    d_lambda = np.zeros((d, *root.shape))
    d_lambda[:-1] = roots.changes(optimum.x, axes)
    half = linalg.lapack.dtrtri(solver.root, lower=True)[0][:-1, :-1] @ d_lambda
    changes, v = half + half.mT, solver.by_factor(deviance.solution)
    growth = np.zeros(d)
    if deviance.is_profiled:
        growth -= (changes * roots.sums(v, v)).sum(axis=(1, 2)) / (deviance.count * sigma**2)
        growth[-1] = math.sqrt(2 / deviance.count)
    d_root, d_phi = np.zeros((d + p, *root.shape)), np.zeros((d + p, 1))
    d_root[:d] = sigma * d_lambda + growth[:, None, None] / 2 * root
    d_phi[:d, 0] = sigma**2 * growth
    d_coef = np.concatenate([np.zeros((d, p)), coef_root.T])
    d_root = drop_rotations(d_root, root, keep, roots)

    coef = scaled.coef_shift + scaled.coef_map @ deviance.solution[solver.size - p :]
    reported = sigma * roots.reported(solver.root[:-1, :-1], optimum.x) @ keep
    parameters = scaled.parameters(coef[None], reported[None], np.array([[sigma**2]]))
    factor_roots = [each[0] for each in parameters.roots]
    criterion = optimum.value + deviance.count * 2 * math.log(scaled.unit)
    if deviance.reml:
        criterion -= 2 * float(np.log(scaled.coef_map.diagonal() / scaled.unit).sum())
    singular = is_on_boundary(roots, optimum.x, keep)
    is_stiff = isinstance(deviance, OrthogonalDeviance)
    # Beside vast effects, what is left of a variance of zero still cancels part of their errors.
    whole = tuple(to @ root[at, at] for to, at in zip(scaled.maps, roots.terms, strict=True))
    products = None
    if deviance.reml and not scaled.problem.n_probes:
        if is_stiff:
            solver.set_weights(scaled.problem.weight * scaled.problem.size)
        maps = tuple(sigma * to for to in scaled.maps)
        products = products_of(solver, maps, inverse.T, deviance.count)
    return Estimate(
        parameters=parameters,
        directions=stacked_directions(scaled, d_coef, d_root, d_phi, sigma * lost),
        evidence=gather(scaled.problem, levels),
        effects=tuple((each @ own).T / sigma for each, own in zip(factor_roots, v, strict=True)),
        uncertainty=solver.uncertainty(
            whole if is_stiff else factor_roots, sigma * scaled.coef_map
        ),
        loglik=-criterion / 2,
        gap=optimum.gap,
        n_evaluations=optimum.n_evaluations + 1,
        singular=singular,
        correlations=correlations,
        is_flat=not singular and is_flat(optimum.hessian),
        is_exact=scaled.is_exact or deviance.variance < _UNRESOLVED,
        end=(scaled, deviance, optimum),
        sensitivity=Sensitivity(
            growth,
            changes=tuple(changes[:, terms, terms] for terms in roots.terms),
            roots=whole,
            leaf_inverses=solver.over_leaf_blocks(np.eye(solver.pattern.k)),
            is_stiff=is_stiff,
            products=products,
        ),
    )
