"""The Hessian of Laplace's deviance in the coefficients, from one mode of the effects.

Differences of gradients would need a new mode for each coefficient. Let w be the rows' curvature,
P = Z Lambda H^-1 Lambda' Z' with diagonal h, and A the derivative of the predictors in the
coefficients as the mode follows them. With m = P (h w') and U = diag(w') A, the Hessian is

    2 X' V^-1 X  +  A' diag(h w'' - m w') A  -  U' (P * P) U.

The last two terms are the log determinant's, and the last one is called the trace here. Where a
response has several predictors, each diagonal matrix has a small block for it.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, gram
from skmixed._engine.families import CURVATURE, SKEW
from skmixed._engine.links import UNIT_FREE
from skmixed._models.mixed.engine.coupling import Coupling
from skmixed._models.mixed.engine.likelihood.extras import coupled_slopes
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.optimiser import covariance_root
from skmixed._models.mixed.engine.problem import Factor

if TYPE_CHECKING:
    from skmixed._models.mixed.engine.likelihood.laplace import LaplaceDeviance

# The steps of differences: in units of a row's noise, and as a share of its weight.
_IN_NOISE, _IN_WEIGHT = 1e-4, 1e-5
# The trace is settled once so many directions in a row have corrected it by less than this share
# of the information.
_IN_A_ROW, _NEGLIGIBLE = 8, 2e-4
_COLUMNS_AT_ONCE = 32


class _Rates(NamedTuple):
    """The derivatives of h w' - m w and of w, in the predictor at each row's `partner`."""

    partner: Ints
    slope: Floats
    curvature: Floats


class _Rows(NamedTuple):
    """A solver with its rows' weights and leverages at the mode."""

    solver: Solver
    weight: Floats
    leverage: Floats


def coef_hessian(deviance: "LaplaceDeviance") -> Floats:
    """Return the Hessian at the last point evaluated; not finite at the edge of the domain."""
    solver, coupling, X = deviance.solver, deviance.coupling, deviance.problem.X.T
    curvature, (p, n) = coupling.curvature(deviance.mode.terms), X.shape
    deviance.refactor(curvature)
    inverse = solver.invert()
    rows = _Rows(solver, coupling.weights(solver, curvature), solver.leverage(inverse))
    # U takes the place of A, and has further rows where predictors are coupled.
    effects, U = np.empty((p, solver.size)), np.zeros((p, len(rows.weight)))
    A = U[:, :n]
    for j, column in enumerate(X):
        effects[j] = solver.solve(solver.gather(coupling.times(curvature, column)))
        A[j] = solver.expand(solver.apply_root(-effects[j]), column)
    # As sums of squares, X' V^-1 X keeps its digits where the effects absorb most of a column.
    hessian, factors = 2 * effects.dot(effects.T), deviance.problem.factors
    rates = _rates(deviance, rows.leverage) if factors else []
    if coupling.pairs or len(rates) > 1:
        hessian += _coupled_rows(coupling, curvature, rates, A)
        for out, column in zip(U, A, strict=True) if rates else ():
            change = np.sum([each.curvature * column[each.partner] for each in rates], axis=0)
            out[:] = coupling.weights(solver, change)
    else:
        hessian += gram(A.T, sum((each.slope for each in rates), 2 * curvature))
        U *= rates[0].curvature if rates else 0.0
    if not (rates and np.isfinite(hessian).all()):
        return hessian
    if any(factor.sparse for factor in factors):
        guess = gram(U.T, rows.leverage**2)
    elif len(factors) == 1:
        return hessian - _within_levels(solver, U, solver.level_covariances(inverse))
    elif p <= _IN_A_ROW:
        guess = np.zeros_like(hessian)
    else:
        guess = _by_factors_apart(rows, U, coupling.design()[1])
    return hessian - _corrected(rows, U, guess, hessian)


def _coupled_rows(coupling: Coupling, curvature: Floats, rates: list[_Rates], A: Floats) -> Floats:
    """Return A' (2 w + h w'' - m w') A, where responses have several predictors."""
    total = np.empty((len(A), len(A)))
    for at in range(0, len(A), _COLUMNS_AT_ONCE):
        some = A[at : at + _COLUMNS_AT_ONCE]
        pulled = np.array([2 * coupling.times(curvature, column) for column in some])
        for each in rates:
            pulled += each.slope * some.take(each.partner, 1)
        total[at : at + len(some)] = pulled @ A.T
    return (total + total.T) / 2


def _rates(deviance: "LaplaceDeviance", leverage: Floats) -> list[_Rates]:
    """Return the rates in every response's first predictor, then in its second, and so on."""
    problem, coupling, mode = deviance.problem, deviance.coupling, deviance.mode
    steps, found = np.abs(mode.terms[CURVATURE]) / problem.weight, []
    for at, family in zip(problem.rows, problem.families, strict=True):
        is_unit_free = family.predictor or family.link_code in UNIT_FREE
        least = 1.0 if is_unit_free else 1e-3 * steps[at].mean() + 1e-200
        steps[at] = _IN_NOISE / np.sqrt(steps[at] + least)

    def evaluate(eta: Floats) -> tuple[Floats, Floats]:
        total, terms = deviance.likelihood.terms(eta, deviance.phi)
        if not math.isfinite(total):
            terms.fill(math.nan)
        slope = terms[SKEW] * leverage[: len(eta)] - terms[CURVATURE] * deviance.moved
        if problem.has_extras:
            near = mode._replace(eta=eta), deviance.phi, leverage, deviance.moved
            slope = slope * coupling.is_lone + coupled_slopes(deviance.likelihood, *near, False)[0]
        return slope, coupling.curvature(terms)

    for a in range(max(map(len, coupling.predictors))):
        step, partner = np.zeros(len(steps)), np.arange(len(steps))
        for own in (each for each in coupling.predictors if a < len(each)):
            step[own[a]] = steps[own[a]]
            for at in own:
                partner[at] = np.arange(own[a].start, own[a].stop)
        pairs = zip(evaluate(mode.eta + step), evaluate(mode.eta - step), strict=True)
        rates = ((above - below) / (2 * steps[partner]) for above, below in pairs)
        found.append(_Rates(partner, *rates))
    return found


def _within_levels(solver: Solver, U: Floats, covariances: list[Floats]) -> Floats:
    """Return the trace if the levels had these covariances, and none between them."""
    p = len(U)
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


def _by_factors_apart(rows: _Rows, U: Floats, factors: Sequence[Factor]) -> Floats:
    """Guess the trace from each factor given the others, and from the exact diagonal of P."""
    solver, covariances, left = rows.solver, [], rows.leverage**2
    products = solver.level_covariances(solver.products)
    for factor, terms, own in zip(factors, solver.terms, products, strict=True):
        root = solver.root[terms, terms]
        each = np.linalg.pinv(np.eye(factor.size) + _rotated(root, own).T, hermitian=True).T
        covariances.append(each)
        z = root.T @ factor.Z.T
        left -= sum(z[a] * (each[a].take(factor.codes, 1) * z).sum(0) for a in range(len(z))) ** 2
    return _within_levels(solver, U, covariances) + gram(U.T, left)


def _corrected(rows: _Rows, U: Floats, guess: Floats, hessian: Floats) -> Floats:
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
        errors[j] = error = -(U @ _leverage_slope(rows, step @ U) + guess @ step) @ root
        n_small = (n_small + 1) * (error @ error < _NEGLIGIBLE**2)
        if n_small == _IN_A_ROW:
            break
    half, back = axes.T @ (errors - errors @ axes.T @ axes / 2), np.linalg.inv(root)
    return guess + back.T @ (half + half.T) @ back


def _leverage_slope(rows: _Rows, change: Floats) -> Floats:
    """Return the derivative of h along a change in the weights, which is -(P * P) change."""
    solver, weight, leverage = rows
    # Rows with next to no weight may change by more: together they still hardly matter.
    rate = np.abs(change * leverage / (np.abs(weight * leverage) + 1 / len(weight))).max()
    if not rate > 1e-100:
        return np.zeros(len(weight))
    step = _IN_WEIGHT / rate
    solver.set_weights(weight + step * change)
    if math.isnan(solver.factorise(solver.root)):
        return np.full(len(weight), math.nan)
    return (solver.leverage(solver.invert()) - leverage) / step
