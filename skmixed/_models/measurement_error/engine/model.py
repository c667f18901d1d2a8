"""The model's data, priors and parameters as arrays, all on the standardised scale."""

from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.priors import PriorTable
from skmixed._models.measurement_error.engine.spline import curve_values


class Measures(NamedTuple):
    """What n persons' rows say of Q quantities.

    Attributes
    ----------
    counts, means, squares : ndarray of shape (2, Q, n)
        For the gold standard and then the cheap measure: each person's number of replicates,
        their mean (0 if there are none), and their sum of squares about it.
    fixed : ndarray of shape (Q, C, n)
        Each quantity's intercept and covariates, padded with zeros. They matter only beside a
        cheap measure.
    shifters : ndarray of shape (K, n)
        The columns that shift the true values' means, centred: one quantity's after another's.
    """

    counts: Floats
    means: Floats
    squares: Floats
    fixed: Floats
    shifters: Floats = np.zeros((0, 0))

    def take(self, persons: Ints | slice) -> "Measures":
        """Return some of the persons."""
        return Measures(*(values[..., persons] if len(values) else values for values in self))

    def join(self, other: "Measures") -> "Measures":
        """Pool two sets of rows of the same persons, which agree on the covariates."""
        counts = self.counts + other.counts
        share, gap = other.counts / np.maximum(counts, 1), other.means - self.means
        squares = self.squares + other.squares + self.counts * share * gap**2
        fixed = np.where(self.counts[1, :, None] > 0, self.fixed, other.fixed)
        shifters = other.shifters
        if len(shifters):
            shifters = np.where(self.counts.any(axis=(0, 1)), self.shifters, shifters)
        return Measures(counts, self.means + share * gap, squares, fixed, shifters)


class SplinePriors(NamedTuple):
    """The model's structure and priors.

    Attributes
    ----------
    n_fixed, direction : ndarray of shape (Q,)
        Each quantity's number of fixed coefficients; and 1, -1 or 0 if its curve is increasing,
        decreasing or free.
    bounds : ndarray of shape (Q, 2)
        The interval that holds the knots. It contains 0.
    coef_mean, coef_precision : ndarray of shape (Q, C + max_knots + degree)
        The fixed coefficients' priors, followed directly by the slopes'.
    table : PriorTable
        The mixture's covariances, then the gold standards' variances, then the cheap measures'.
    conjugate, df : ndarray of shape (1 + 2 Q,)
    scale : ndarray of shape (1 + 2 Q, Q, Q)
        For each row of the table, an inverse-Wishart and whether it is that prior exactly.
    mean_loc, mean_precision : ndarray of shape (Q,)
        The prior of each component's mean.
    owners, shift_mean, shift_precision : ndarray of shape (K,)
        The quantity that each of `Measures.shifters` shifts, and its coefficient's prior.
    """

    degree: int
    max_knots: int
    knot_rate: float
    n_components: int
    concentration: float
    n_fixed: Ints
    direction: Ints
    bounds: Floats
    coef_mean: Floats
    coef_precision: Floats
    table: PriorTable
    conjugate: Ints
    df: Floats
    scale: Floats
    mean_loc: Floats
    mean_precision: Floats
    owners: Ints
    shift_mean: Floats
    shift_precision: Floats


class SplineDraws(NamedTuple):
    """S draws of the population's parameters, chain by chain.

    Attributes
    ----------
    n_knots : ndarray of shape (S, Q)
    edges : ndarray of shape (S, Q, K + 2)
        a, the knots and b, padded with b.
    slopes : ndarray of shape (S, Q, K + degree)
    coef : ndarray of shape (S, Q, C)
        The intercept and the covariates' coefficients. Both are padded with zeros.
    sds : ndarray of shape (S, 2, Q)
        The errors' standard deviations: the gold standard's, then the cheap measure's.
    weights, means, roots : ndarray of shape (S, H), (S, H, Q) and (S, H, Q, Q)
        The mixture; `roots` are the Cholesky factors of its covariances.
    shifts : ndarray of shape (S, Q, K), or None if K is 0
        What each of `Measures.shifters` adds to each true value: 0 for all but its owner.
    """

    n_knots: Ints
    edges: Floats
    slopes: Floats
    coef: Floats
    sds: Floats
    weights: Floats
    means: Floats
    roots: Floats
    shifts: Any = None

    @property
    def degree(self) -> int:
        """The degree of the splines."""
        return int(self.slopes.shape[2] - self.edges.shape[2] + 2)

    def take(self, rows: Ints | slice) -> "SplineDraws":
        """Return some of the draws."""
        parts: list[Any] = [None if values is None else values[rows] for values in self]
        return SplineDraws(*parts)

    def curve(self, q: int, x: Floats) -> Floats:
        """Return quantity q's curves, intercept included, at points of shape (m,) or (S, m)."""
        values = curve_values(self.edges[:, q], self.n_knots[:, q], self.slopes[:, q], x)
        return values + self.coef[:, q, :1]

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mixtures' means (S, Q) and covariances (S, Q, Q), without the shifts."""
        mean = np.einsum("sh,shq->sq", self.weights, self.means)
        gaps = self.means - mean[:, None]
        each = self.roots @ self.roots.mT + gaps[..., None] * gaps[..., None, :]
        return mean, np.einsum("sh,shab->sab", self.weights, each)
