"""The covariance parameters of a likelihood fit: the free entries of each block's Cholesky factor.

They are unconstrained, so a variance of zero is an ordinary point, not a boundary. Blocks with a
structure have other parameters, in `structured`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from skmixed._engine.arrays import Bools, Floats, block_slices
from skmixed._models.mixed.engine.optimiser import Objective, Optimum
from skmixed._models.mixed.engine.problem import Factor
from skmixed.covariance._sized import Sized

# Gradients divide by the diagonal, so it is kept this far from zero, in units of a level's noise.
_FLOOR = 2e-7


class Roots:
    """Maps between the parameters and Lambda, and the deviance's derivatives in them.

    Those derivatives come from sums over each factor's levels of S = I - Cov(v | y), the share of
    a level's prior variance that the data explain.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.terms = block_slices([factor.size for factor in factors])
        self.blocks = block_slices([size for factor in factors for size in factor.blocks])
        #: The blocks that may be rotated, and the others.
        self.free_blocks = self.blocks
        self.structured: list[Sized] = []
        self.levels = np.array([f.n_levels for f in factors for _ in range(f.size)], dtype=float)
        self.n_terms = len(self.levels)
        self.mask = np.zeros((self.n_terms, self.n_terms), dtype=bool)
        for block in self.blocks:
            self.mask[block, block] = True
        self.row, self.column = np.nonzero(np.tril(self.mask))
        self.diagonal = np.flatnonzero(self.row == self.column)
        self.size = len(self.row)
        #: Rows per level, for each term: the information that a level holds about its effect.
        self.information = (len(factors[0].codes) if factors else 1) / self.levels
        #: The parameters at the last gradient.
        self.theta = np.zeros(self.size)
        self._floors = np.ones(self.n_terms)

    def start(self, scale: float) -> Floats:
        """Return the parameters of independent effects with this sd."""
        return scale * (self.row == self.column)

    def restarts(self, x: Floats) -> Iterator[Floats]:
        """Yield the points from which to search again, given one."""
        yield x

    def inside(self, x: Floats) -> Floats:
        """Return a point nearby from which every parameter can move."""
        x, diagonal = x.copy(), x[self.diagonal]
        x[self.diagonal] = np.where(np.abs(diagonal) < 0.01, 0.1, diagonal)
        return x

    def entries(self, theta: Floats) -> Floats:
        """Return Lambda's entries at `row` and `column`."""
        return theta

    def parameters(self, root: Floats, theta: Floats) -> Floats:
        """Return the parameters of a triangular root; from `theta`, any that it does not show."""
        return root[self.row, self.column]

    def changes(self, theta: Floats, axes: Floats) -> Floats:
        """Return Lambda's derivative along each row of `axes`."""
        changes = np.zeros((len(axes), *self.mask.shape))
        changes[:, self.row, self.column] = axes
        return changes

    def reported(self, root: Floats, theta: Floats) -> Floats:
        """Return the Lambda to report, given the floored one."""
        return root

    def held(self, theta: Floats) -> Bools:
        """Mark the parameters that are at the end of their range: these have no end."""
        return np.zeros(self.size, dtype=bool)

    def settled(self, deviance: Objective, optimum: Optimum) -> Optimum:
        """Return the optimum, with parameters that approach the end of their range held there."""
        return optimum

    def errors(self, deviance: Objective, optimum: Optimum) -> tuple[Floats, Floats | None]:
        """Return what the Hessian misses of the structures' errors."""
        return np.zeros((0, *self.mask.shape)), None

    def matrix(self, theta: Floats, *, floored: bool = True) -> Floats:
        """Return Lambda, with one more row for the coefficients."""
        root = np.zeros((self.n_terms + 1, self.n_terms + 1))
        root[-1, -1], theta = 1.0, self.entries(theta)
        if floored:
            theta, diagonal = theta.copy(), theta[self.diagonal]
            floor = _FLOOR * self._floors / np.sqrt(self.information)
            theta[self.diagonal] = np.copysign(np.maximum(np.abs(diagonal), floor), diagonal)
        root[self.row, self.column] = theta
        return root

    def sums(self, left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
        """Return the sum over levels of left right', for vectors split by factor."""
        total = np.zeros((self.n_terms, self.n_terms))
        for terms, a, b in zip(self.terms, left, right, strict=True):
            total[terms, terms] = a @ b.T
        return total

    def explained(self, covariances: Sequence[Floats]) -> Floats:
        """Return the sum of S over levels."""
        self._covariances = covariances
        self._explained = np.diag(self.levels)
        for terms, each in zip(self.terms, covariances, strict=True):
            self._explained[terms, terms] -= each.sum(axis=2)
        return self._explained

    def mean_explained(self) -> Floats:
        """Return the mean of S over levels, at the last gradient."""
        return self._explained / self.levels

    def gradient(self, root: Floats, spherical: Floats) -> Floats:
        """Return the gradient in the parameters, given Lambda' times the gradient in Lambda."""
        self._inverse = lapack.dtrtri(root, lower=True)[0][:-1, :-1]
        self._spherical, self.theta = spherical, root[self.row, self.column]
        return (self._inverse.T @ spherical)[self.row, self.column]

    def _squares(self) -> Floats:
        """Return each term's sum over levels of S^2."""
        return np.concatenate(
            [((1 - each.diagonal()) ** 2).sum(axis=0) for each in self._covariances]
        )

    def effective_levels(self) -> Floats:
        """Return (sum of S)^2 / (sum of S^2) in each term's block: its levels, if all are equal."""
        counts = self.levels.copy()
        for terms, covariances in zip(self.terms, self._covariances, strict=True):
            for block in self.blocks:
                if terms.start <= block.start < terms.stop:
                    own = slice(block.start - terms.start, block.stop - terms.start)
                    k, n = own.stop - own.start, covariances.shape[2]
                    each = np.eye(k)[:, :, None] - covariances[own, own]
                    values, axes, _ = lapack.dsyev(self._explained[block, block])
                    is_null = np.abs(values) <= 1e-15 * np.abs(values).max()
                    inverse = axes / np.where(is_null, np.inf, values) @ axes.T
                    shares = (inverse @ each.reshape(k, -1)).reshape(k, k, n)
                    counts[block] = k / max(np.einsum("abj,baj->", shares, shares), k / n)
        return np.maximum(counts, 1.0)

    def slope(self) -> Floats:
        """Return the last gradient as one in Psi = Lambda Lambda'."""
        slope = self._inverse.T @ self._spherical @ self._inverse
        return (slope + slope.T) / 4

    def rescaled(self) -> Floats:
        """Return the last parameters after a scoring step in each variance.

        From afar that is nearly exact, where steps in an sd would only halve the distance.
        """
        return self.theta * self._growth()[self.column]

    def _growth(self) -> Floats:
        growth = 1 - self._spherical.diagonal() / np.maximum(2 * self._squares(), 1e-300)
        return np.sqrt(np.clip(growth, 0.03, 30.0))

    def curvature(self, profiled: float = np.inf) -> Floats:
        """Approximate the Hessian at the last gradient: Fisher's information, level by level.

        `profiled` is the number of rows behind a residual variance that was profiled out.
        """
        if not self.size:
            return np.zeros((0, 0))
        a, b = self.row, self.column
        mean = self.mean_explained()
        # Unequal levels hold more information than as many average ones.
        count = self._squares() / np.maximum(mean.diagonal() ** 2, 1e-300)
        count = np.sqrt(np.clip(count, self.levels, 10 * self.levels))[a]
        half = self._inverse.T @ mean
        full, mixed = half @ self._inverse, half[a][:, b]
        fisher = 2 * count * count[:, None] * (full[a][:, a] * mean[b][:, b] + mixed * mixed.T)
        trace = 2 * self.levels[a] * half[a, b]
        fisher -= 0.9 * trace * trace[:, None] / profiled
        # Psi = Lambda Lambda' bends too, and at a zero variance that is all the curvature there is.
        slope = self._inverse.T @ self._spherical @ self._inverse * self.mask
        values, vectors = np.linalg.eigh(slope + slope.T)
        bend = (vectors * np.where(values > 0, values / 2, -values / 8)) @ vectors.T
        return fisher + bend[a][:, a] * (b == b[:, None])
