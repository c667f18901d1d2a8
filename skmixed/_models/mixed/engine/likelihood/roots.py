"""The covariance parameters of a likelihood fit: the free entries of each block's Cholesky factor.

They are unconstrained, so a variance of zero is an ordinary point, not a boundary. Blocks with a
structure have other parameters, in `structured`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from skmixed._engine.arrays import Bools, Floats, block_slices
from skmixed._models.mixed.engine.optimiser import Objective, Optimum, eigenpairs
from skmixed._models.mixed.engine.problem import Factor
from skmixed.covariance._sized import Sized

# Gradients divide by the diagonal, so it is kept this far from zero, in units of a level's noise.
_FLOOR = 2e-7
# A scoring step multiplies a variance by no less than the first, and no more than the second.
_LEAST_GROWTH, _MOST_GROWTH = 0.03, 30.0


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
        terms = np.arange(self.n_terms)
        self.row, self.column = (self.mask & (terms <= terms[:, None])).nonzero()
        self.diagonal = (self.row == self.column).nonzero()[0]
        self._identity = np.eye(self.n_terms + 1)
        self._all_explained = self._identity[:-1, :-1] * self.levels
        self._in_root = self.row * (self.n_terms + 1) + self.column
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
        root = self._identity.copy()
        root.put(self._in_root, self.entries(theta))
        for t, information in enumerate(self.information.tolist() if floored else ()):
            floor = _FLOOR * self._floors.item(t) / math.sqrt(information)
            if abs(root.item(t, t)) < floor:
                root[t, t] = math.copysign(floor, root[t, t])
        return root

    def sums(self, left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
        """Return the sum over levels of left right', for vectors split by factor."""
        if len(left) == 1:
            return left[0].dot(right[0].T)
        total = np.zeros((self.n_terms, self.n_terms))
        for terms, a, b in zip(self.terms, left, right, strict=True):
            total[terms, terms] = a.dot(b.T)
        return total

    def explained(self, covariances: Sequence[Floats]) -> Floats:
        """Return the sum of S over levels."""
        self._covariances = covariances
        self._explained = self._all_explained.copy()
        for terms, each in zip(self.terms, covariances, strict=True):
            self._explained[terms, terms] -= np.add.reduce(each, 2)
        return self._explained

    def mean_explained(self) -> Floats:
        """Return the mean of S over levels, at the last gradient."""
        return self._explained / self.levels

    def gradient(self, root: Floats, spherical: Floats) -> Floats:
        """Return the gradient in the parameters, given Lambda' times the gradient in Lambda."""
        self._inverse = lapack.dtrtri(root, 1)[0][:-1, :-1]
        self._spherical, self.theta = spherical, root.take(self._in_root)
        return self._inverse.T.dot(spherical)[self.row, self.column]

    def _squares(self) -> Floats:
        """Return each term's sum over levels of S^2."""
        shares = (1 - each[a, a] for each in self._covariances for a in range(len(each)))
        return np.array([each.dot(each) for each in shares])

    def effective_levels(self) -> Floats:
        """Return (sum of S)^2 / (sum of S^2) in each term's block: its levels, if all are equal."""
        counts = self.levels.copy()
        for terms, covariances in zip(self.terms, self._covariances, strict=True):
            for block in self.blocks:
                if terms.start <= block.start < terms.stop:
                    own = slice(block.start - terms.start, block.stop - terms.start)
                    k, n = own.stop - own.start, covariances.shape[2]
                    each = self._identity[:k, :k, None] - covariances[own, own]
                    values, axes, _ = lapack.dsyev(self._explained[block, block])
                    least = 1e-15 * max(-values[0], values[-1])
                    inverses = [1 / value if abs(value) > least else 0 for value in values.tolist()]
                    shares = (axes * inverses).dot(axes.T).dot(each.reshape(k, -1)).reshape(k, k, n)
                    counts[block] = k / max(np.vdot(shares, shares.swapaxes(0, 1)), k / n)
        return np.maximum(counts, 1.0)

    def slope(self) -> Floats:
        """Return the last gradient as one in Psi = Lambda Lambda'."""
        slope = self._inverse.T @ self._spherical @ self._inverse
        return (slope + slope.T) / 4

    def rescaled(self) -> tuple[Floats, bool]:
        """Return the last parameters after a scoring step in the covariance, and if it fell short.

        From afar that is nearly exact, where steps in an sd would only halve the distance.
        """
        mean = self.mean_explained() * self.mask
        # Unequal levels hold more information than as many average ones.
        sizes = np.sqrt(np.maximum(self._squares(), 1e-300)) / np.maximum(mean.diagonal(), 1e-150)
        _, half, failed = lapack.dposv(mean, (self._spherical + self._spherical.T) * self.mask)
        if failed or not np.isfinite(half).all():
            return self._scaled_alone()
        change = lapack.dposv(mean, half.T)[1] / (4 * sizes * sizes[:, None])
        values, vectors = eigenpairs(self._identity[:-1, :-1] - change)
        growth = np.minimum(np.maximum(values, _LEAST_GROWTH), _MOST_GROWTH)
        lower = lapack.dpotrf((vectors * growth).dot(vectors.T) * self.mask, 1)[0]
        root = self.matrix(self.theta)[:-1, :-1].dot(lower)
        return root[self.row, self.column], growth.tolist() != values.tolist()

    def _scaled_alone(self) -> tuple[Floats, bool]:
        """Take a scoring step in each variance by itself."""
        growth = 1 - self._spherical.diagonal() / np.maximum(2 * self._squares(), 1e-300)
        root = self.matrix(self.theta)[:-1, :-1] * np.sqrt(growth.clip(_LEAST_GROWTH, _MOST_GROWTH))
        return self.parameters(root, self.theta), False

    def curvature(self, profiled: float = np.inf) -> Floats:
        """Approximate the Hessian at the last gradient: Fisher's information, level by level.

        `profiled` is the number of rows behind a residual variance that was profiled out.
        """
        if not self.size:
            return np.zeros((0, 0))
        a, b, inverse = self.row, self.column, self._inverse
        mean = self.mean_explained()
        count = self._squares() / np.maximum(mean.diagonal() ** 2, 1e-300)
        count = np.sqrt(np.minimum(np.maximum(count, self.levels), 10 * self.levels))[a]
        half = inverse.T.dot(mean)
        full, mixed = half.dot(inverse).take(a, 0).take(a, 1), half.take(a, 0).take(b, 1)
        fisher = 2 * count * count[:, None] * (full * mean.take(b, 0).take(b, 1) + mixed * mixed.T)
        trace = self.levels[a] * mixed.diagonal()
        fisher -= 3.6 / profiled * trace * trace[:, None]
        # Psi = Lambda Lambda' bends too, and at a zero variance that is all the curvature there is.
        slope = inverse.T.dot(self._spherical).dot(inverse) * self.mask
        values, vectors = eigenpairs(slope + slope.T)
        bend = (vectors * np.maximum(values / 2, values / -8)).dot(vectors.T)
        return fisher + bend.take(a, 0).take(a, 1) * (b == b[:, None])
