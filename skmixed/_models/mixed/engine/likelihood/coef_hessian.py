"""The Hessian of Laplace's deviance in the coefficients, from one mode of the effects.

Differences of gradients would need a new mode for each coefficient. Let w be the rows' curvature,
P = Z Lambda H^-1 Lambda' Z' with diagonal h, and A the derivative of the predictors in the
coefficients as the mode follows them. With m = P (h w') and U = diag(w') A, the Hessian is

    2 X' V^-1 X  +  A' diag(h w'' - m w') A  -  U' (P * P) U.

The last two terms are the log determinant's, and the last one is called the trace here.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from skmixed._engine.arrays import Floats, gram
from skmixed._engine.families import CURVATURE, SKEW
from skmixed._models.mixed.engine.optimiser import covariance_root

if TYPE_CHECKING:
    from skmixed._models.mixed.engine.likelihood.laplace import LaplaceDeviance

# The steps of differences: in sds of a row's predictor, and as a share of its weight.
_IN_SDS, _IN_WEIGHT = 1e-4, 1e-5
# The trace is settled once so many directions in a row have corrected it by less than this share
# of the information.
_IN_A_ROW, _NEGLIGIBLE = 8, 2e-4


def coef_hessian(deviance: "LaplaceDeviance") -> Floats:
    """Return the Hessian at the last point evaluated; not finite at the edge of the domain."""
    solver, X, terms = deviance.solver, deviance.problem.X.T, deviance.mode.terms
    weight, skew, factors = terms[CURVATURE], terms[SKEW], deviance.problem.factors
    deviance.refactor(weight)
    effects, A = np.empty((len(X), solver.size)), np.empty(X.shape)
    for j, column in enumerate(X):
        effects[j] = solver.solve(solver.gather(weight * column))
        A[j] = solver.expand(solver.apply_root(-effects[j]), column)
    # As sums of squares, X' V^-1 X keeps its digits where the effects absorb most of a column.
    by_row = 2 * weight + _skew_slope(deviance) - deviance.moved * skew
    hessian = gram(A.T, by_row) + 2 * effects.dot(effects.T)
    if not (factors and skew.any() and np.isfinite(hessian).all()):
        return hessian
    U = np.multiply(A, skew, out=A)
    if any(factor.sparse for factor in factors):
        guess = gram(U.T, deviance.leverage**2)
    elif len(factors) == 1:
        return hessian - _within_levels(deviance, U, solver.covariances())
    elif len(U) <= _IN_A_ROW:
        guess = np.zeros_like(hessian)
    else:
        guess = _by_factors_apart(deviance, U)
    return hessian - _corrected(deviance, U, guess, hessian)


def _skew_slope(deviance: "LaplaceDeviance") -> Floats:
    """Return h w''."""
    sds, eta = np.sqrt(np.abs(deviance.leverage)), deviance.mode.eta
    (up, above), (down, below) = (
        deviance.likelihood.terms(eta + step * sds, deviance.phi) for step in (_IN_SDS, -_IN_SDS)
    )
    if not math.isfinite(up + down):
        return np.full(len(eta), math.nan)
    return sds * (above[SKEW] - below[SKEW]) / (2 * _IN_SDS)


def _within_levels(deviance: "LaplaceDeviance", U: Floats, covariances: list[Floats]) -> Floats:
    """Return the trace if the levels had these covariances, and none between them."""
    solver, p = deviance.solver, len(U)
    changes = [np.empty((p, *each.shape)) for each in covariances]
    for j, column in enumerate(U):
        solver.set_weights(column)
        for out, own in zip(changes, solver.level_covariances(solver.products), strict=True):
            out[j] = own
    total = np.zeros((p, p))
    for terms, each, change in zip(solver.terms, covariances, changes, strict=True):
        half = np.einsum("abg,jbcg->jacg", each, _rotated(solver.root[terms, terms], change))
        total += half.reshape(p, -1).dot(half.swapaxes(1, 2).reshape(p, -1).T)
    return total


def _rotated(root: Floats, blocks: Floats) -> Floats:
    """Return root' S root, for symmetric blocks S of shape (..., k, k, levels)."""
    return root.T @ (root.T @ blocks).swapaxes(-3, -2)


def _by_factors_apart(deviance: "LaplaceDeviance", U: Floats) -> Floats:
    """Guess the trace from each factor given the others, and from the exact diagonal of P."""
    solver, covariances, left = deviance.solver, [], deviance.leverage**2
    products = solver.level_covariances(solver.products)
    for factor, terms, own in zip(deviance.problem.factors, solver.terms, products, strict=True):
        root = solver.root[terms, terms]
        each = np.linalg.pinv(np.eye(factor.size) + _rotated(root, own).T, hermitian=True).T
        covariances.append(each)
        z = root.T @ factor.Z.T
        left -= sum(z[a] * (each[a].take(factor.codes, 1) * z).sum(0) for a in range(len(z))) ** 2
    return _within_levels(deviance, U, covariances) + gram(U.T, left)


def _corrected(deviance: "LaplaceDeviance", U: Floats, guess: Floats, hessian: Floats) -> Floats:
    """Make a guess at the trace exact where it errs most, at one factorisation a direction.

    The directions are Lanczos's, for the error as a share of the information.
    """
    root, p = covariance_root(2 * hessian), len(U)
    axes, errors, n_small = np.zeros((p, p)), np.zeros((p, p)), 0
    error, rng = np.zeros(p), np.random.default_rng(0)
    for j in range(p):
        # The noise starts the sequence, and starts it again if it runs out of errors.
        axis = error + 1e-4 * _NEGLIGIBLE * rng.standard_normal(p)
        for _ in range(2):
            axis -= axes @ axis @ axes
        axes[j] = axis / math.sqrt(axis @ axis)
        step = root @ axes[j]
        errors[j] = error = -(U @ _leverage_slope(deviance, step @ U) + guess @ step) @ root
        n_small = (n_small + 1) * (error @ error < _NEGLIGIBLE**2)
        if n_small == _IN_A_ROW:
            break
    half, back = axes.T @ (errors - errors @ axes.T @ axes / 2), np.linalg.inv(root)
    return guess + back.T @ (half + half.T) @ back


def _leverage_slope(deviance: "LaplaceDeviance", change: Floats) -> Floats:
    """Return the derivative of h along a change in the weights, which is -(P * P) change."""
    solver, leverage, weight = deviance.solver, deviance.leverage, deviance.mode.terms[CURVATURE]
    # Rows with next to no weight may change by more: together they still hardly matter.
    rate = np.abs(change * leverage / (np.abs(weight * leverage) + 1 / len(weight))).max()
    if not rate > 1e-100:
        return np.zeros(len(weight))
    step = _IN_WEIGHT / rate
    if math.isnan(deviance.refactor(weight + step * change)):
        return np.full(len(weight), math.nan)
    return (solver.leverage(solver.invert()) - leverage) / step
