"""Lay a standardised problem out as the sweeps read it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.columns import triangle
from skmixed._models.mixed.engine.exact_fit import GroupBasis
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling.gibbs.kernel import Coefficients, Effects, Shift
from skmixed._models.mixed.engine.standardise import Standardised

# The precision that effects are taken to have when they follow the coefficients, where 1 stands
# for effects that explain all the variance. It only sets the chains' pace.
_FOLLOWING = 0.3
_LEAST_RIDGE = 1e-10


class Design(NamedTuple):
    """What the chains share. An effect of 1, `units` in the data's, has its outcome's sd.

    The sweeps take the terms in the order of `ranking`; `units` keeps the model's.
    """

    effects: Effects
    coefficients: Coefficients
    missing: Ints
    y: Floats
    units: Floats
    ranking: Ints


class _Outcome(NamedTuple):
    """An outcome's rows of its own columns of Z, X and y, with their places and levels."""

    Z: Floats
    X: Floats
    y: Floats
    places: Ints
    codes: Ints


def owners(problem: Problem, columns: Floats) -> Ints:
    """Return the outcome to which each column belongs."""
    return ints(np.argmax([np.abs(columns[rows]).sum(axis=0) for rows in problem.rows], axis=0))


def _condensed(own: _Outcome, m: int) -> tuple[_Outcome, float]:
    """Return one row for each level and term, and a few more, that have the same cross-products.

    Also return about the variance that no effects or coefficients can explain.
    """
    basis, columns = GroupBasis(own.codes, own.Z), np.column_stack([own.Z, own.X, own.y])
    k, parts = own.Z.shape[1], []
    for q in basis.columns:
        by_level = sparse.csr_array((q, (own.codes, np.arange(len(q)))), (m, len(q)))
        parts.append(by_level @ columns)
        columns -= q[:, None] * parts[-1][own.codes]
    rest, spare = triangle(columns[:, k:]), len(own.y) - basis.rank - own.X.shape[1]
    rows = np.vstack([*parts, np.pad(rest, [(0, 0), (k, 0)])])
    # The last rows have no effects, so any level will do for them.
    places, variance = np.arange(len(rows)), rest[-1, -1] ** 2 / spare if spare > 0 else 1.0
    return _Outcome(rows[:, :k], rows[:, k:-1], rows[:, -1], places, places % m), variance


def _signals(few: _Outcome, m: int, variance: float) -> Floats:
    """Return each term's mean squared z score over the levels, given the condensed rows."""
    k, noise = few.Z.shape[1], max(variance, _LEAST_RIDGE)
    Z, y = (each[: k * m].reshape(k, m, -1).swapaxes(0, 1) for each in (few.Z, few.y))
    inverse = np.linalg.inv(Z.mT @ Z + _FOLLOWING * max(noise, 1e-6) * np.eye(k))
    return ((inverse @ Z.mT @ y)[..., 0] ** 2 / inverse.diagonal(0, 1, 2)).mean(axis=0) / noise


def lay_out(scaled: Standardised, prior: CoefPrior) -> Design:
    """Return the design of a problem with one factor.

    Its terms are the data's own, rescaled, since those are the ones whose sds a prior lets vanish.
    """
    problem, factor = scaled.problem, scaled.problem.factors[0]
    m, root = factor.n_levels, np.sqrt(problem.weight * problem.size)
    of_terms, of_coefs = owners(problem, factor.Z), owners(problem, problem.X)
    terms, units = factor.Z @ np.linalg.inv(scaled.maps[0]), np.empty(factor.size)
    subjects = problem.residuals[0].subject if problem.residuals else factor.codes
    outcomes, variances, signals = [], [], np.empty(factor.size)
    for j, rows in enumerate(problem.rows):
        Z = terms[rows, of_terms == j] * root[rows, None]
        units[of_terms == j] = unit = np.sqrt(problem.weight[rows].sum() / (Z**2).sum(axis=0))
        X, y = problem.X[rows, of_coefs == j] * root[rows, None], problem.y[rows] * root[rows]
        own = _Outcome(Z * unit, X, y, subjects[rows], factor.codes[rows])
        few, variance = _condensed(own, m)
        outcomes.append(own if problem.residuals else few)
        variances.append(variance)
        if len(unit):
            signals[of_terms == j] = _signals(few, m, variance)

    n = max(own.places.max() for own in outcomes) + 1
    Z, X, y = (np.zeros((len(each), n)) for each in (of_terms, of_coefs, outcomes))
    codes, is_missing = np.zeros(n, np.uint32), np.full(y.shape, bool(problem.residuals))
    for j, own in enumerate(outcomes):
        Z[np.ix_(of_terms == j, own.places)], X[np.ix_(of_coefs == j, own.places)] = (
            own.Z.T,
            own.X.T,
        )
        y[j, own.places], codes[own.places], is_missing[j, own.places] = own.y, own.codes, False
    # A term moves freely only given those before it, so the ones that the data barely see go last.
    ranking = np.lexsort((-signals, np.repeat(range(len(factor.blocks)), factor.blocks)))
    Z, of_terms = Z[ranking], of_terms[ranking]
    by_level = sparse.csr_array((np.ones(n), (codes, np.arange(n))), (m, n))
    grams = np.stack([by_level @ (Z * each).T for each in Z], axis=1)
    squares = floats(grams.diagonal(axis1=1, axis2=2).T)

    pairs = ints(np.argwhere(of_terms[:, None] == of_coefs))
    shares, left = np.empty((len(pairs), m)), X.copy()
    for c, j in enumerate(of_coefs):
        at, ridge = np.flatnonzero(of_terms == j), max(_FOLLOWING * variances[j], _LEAST_RIDGE)
        precision = grams[:, at[:, None], at] + ridge * np.eye(len(at))
        share = np.linalg.solve(precision, (by_level @ (Z[at] * X[c]).T)[..., None])[..., 0].T
        shares[pairs[:, 1] == c] = share
        left[c] -= (Z[at] * share[:, codes]).sum(axis=0)
    shifts = _shift(X, pairs[:0], shares[:0]), _shift(left, pairs, shares)

    if not problem.residuals:
        grams *= of_terms[:, None] == of_terms
    seen: dict[bytes, int] = {}
    kinds = ints([seen.setdefault(each.tobytes(), len(seen)) for each in grams])
    order, starts = np.argsort(kinds, kind="stable"), np.append(0, np.bincount(kinds).cumsum())
    return Design(
        Effects(Z, of_terms, codes, squares, floats(grams[order[starts[:-1]]]), starts, order),
        Coefficients(of_coefs, floats(np.vstack(prior[:2])), shifts),
        ints(np.argwhere(is_missing)),
        y,
        units,
        ranking,
    )


def _shift(X: Floats, pairs: Ints, shares: Floats) -> Shift:
    return Shift(X, X @ X.T, pairs, shares, shares @ shares.T)
