"""The joint normal error of a likelihood fit's coefficients and group effects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular

from skmixed._engine.arrays import VALUES_AT_ONCE, Bools, Floats, Ints
from skmixed._models.mixed.engine.problem import Factor, Problem

_DENSE_UP_TO = 3_000


@dataclass(frozen=True)
class Uncertainty:
    """A sparse square root of the errors' covariance, given the variance parameters.

    With z standard normal, r = L'^-1 z covers the coefficients and all factors but the `leaf`:
    their errors are ``coef_root @ r[-p:]`` and ``roots[f] @ r[positions[f][level]]``. A leaf
    level's error is ``leaf_roots[level] @ (z' - links[level] @ r - border[level] @ r[-p:])``.

    Attributes
    ----------
    leaf : int
        The factor eliminated first, or -1 without factors.
    leaf_roots : ndarray of shape (levels, k, k)
    border : ndarray of shape (levels, k, p)
    link_starts, link_columns, link_values : ndarray
        Compressed rows, one a level; `link_values` has shape (k, entries).
    chol_starts, chol_columns, chol_values : ndarray
        L in compressed rows.
    positions, roots : tuple of ndarray
        For each factor, its levels' first places in r, and its k x k root; unused for the leaf.
    coef_root : ndarray of shape (p, p)
    smooths : tuple of int
        The factors whose effects count as further coefficients, with their terms in the rows' X.
    """

    leaf: int
    leaf_roots: Floats
    border: Floats
    link_starts: Ints
    link_columns: Ints
    link_values: Floats
    chol_starts: Ints
    chol_columns: Ints
    chol_values: Floats
    positions: tuple[Ints, ...]
    roots: tuple[Floats, ...]
    coef_root: Floats
    smooths: tuple[int, ...] = field(default=(), kw_only=True)

    def unfolded(self, rows: Problem, known: Sequence[Bools]) -> tuple[Problem, Sequence[Bools]]:
        """Return the rows with any smooths' columns moved from X to their factors."""
        n, p = len(rows.X), len(self.coef_root)
        if rows.X.shape[1] == p:
            return rows, known
        codes, first = np.zeros(n, dtype=np.int64), p
        factors = [*rows.factors] or [
            Factor(codes, np.zeros((n, len(r))), 1, ()) for r in self.roots
        ]
        known = [*known] or [np.zeros(n, dtype=bool)] * len(factors)
        for f in self.smooths:
            Z = rows.X[:, first : first + len(self.roots[f])]
            factors[f], known[f], first = Factor(codes, Z, 1, ()), codes == 0, first + Z.shape[1]
        return Problem.of_design(rows.X[:, :p], factors), known

    def coef_steps(self) -> Floats:
        """Return a basis of the coefficients, in which 1 is a natural step."""
        # A straight smooth has no error, so any step will do.
        own = (
            self.roots[f] if self.roots[f].any() else np.eye(len(self.roots[f]))
            for f in self.smooths
        )
        return linalg.block_diag(self.coef_root, *own)

    def variance(self, rows: Problem, known: Sequence[Bools]) -> Floats:
        """Return the variance of each row's x'beta plus the effects that are `known` there."""
        total = np.zeros(len(rows.X))
        for at, own, solved in self.loadings(rows, known):
            total[at] = (own**2).sum(axis=1) + (solved**2).sum(axis=0)
        return total

    def loadings(
        self, rows: Problem, known: Sequence[Bools]
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some rows at a time, with their errors' loadings on z' (n, k) and z (width, n)."""
        chol, links, (rows, known) = self.chol(), self.links(), self.unfolded(rows, known)
        width, p = chol.shape[0], len(self.coef_root)
        step = max(1, VALUES_AT_ONCE // max(2 * width, 1))
        for first in range(0, len(rows.X), step):
            at = slice(first, first + step)
            loading = np.zeros((len(rows.X[at]), width))
            own = loading[:, :0]
            loading[:, width - p :] = rows.X[at] @ self.coef_root
            for f, factor in enumerate(rows.factors):
                codes = np.where(known[f][at], factor.codes[at], 0)
                z = np.where(known[f][at, None], factor.Z[at], 0.0)
                if f != self.leaf:
                    self.load(f, loading, np.arange(len(z)), codes, z)
                    continue
                own = np.einsum("ia,iab->ib", z, self.leaf_roots[codes])
                loading[:, width - p :] -= np.einsum("ia,iap->ip", own, self.border[codes])
                for a, link in enumerate(links):
                    loading -= link[codes].toarray() * own[:, a, None]
            yield at, own, solve_triangle(chol, loading.T, lower=True)

    def load(self, f: int, loading: Floats, at: Ints, levels: Ints, z: Floats) -> None:
        """Add to some rows of `loading` that of z times these levels' errors, outside the leaf."""
        columns = self.positions[f][levels, None] + np.arange(z.shape[1])
        loading[at[:, None], columns] += z @ self.roots[f]

    def spherical(self, f: int, rows: Any) -> Any:
        """Turn what gives each level's entry of r into what gives its spherical effect."""
        return rows

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """Draw errors: (n, p) for the coefficients, and (n, levels, k) for each factor."""
        chol = self.chol()
        rest = solve_triangle(chol.T, rng.standard_normal((chol.shape[0], n)), lower=False)
        tail = rest[len(rest) - len(self.coef_root) :]
        effects = []
        for f, root in enumerate(self.roots):
            if f != self.leaf:
                effects.append(
                    rest.T[:, self.positions[f][:, None] + np.arange(len(root))] @ root.T
                )
                continue
            # Saving changes the arrays' layout, which must not change how the products round.
            roots, border = map(np.ascontiguousarray, (self.leaf_roots, self.border))
            own = rng.standard_normal((*roots.shape[:2], n)) - border @ tail
            for a, link in enumerate(self.links()):
                own[:, a] -= link @ rest
            effects.append((roots @ own).transpose(2, 0, 1))
        return (self.coef_root @ tail).T, effects

    def chol(self) -> Any:
        """Return L, dense unless it is large."""
        width = len(self.chol_starts) - 1
        parts = (self.chol_values, self.chol_columns, self.chol_starts)
        chol = sparse.csr_matrix(parts, shape=(width, width))
        return chol.toarray() if width <= _DENSE_UP_TO else chol

    def links(self) -> list[Any]:
        """Return, for each of the leaf's terms, a sparse matrix of levels by columns of L."""
        shape = (len(self.link_starts) - 1, len(self.chol_starts) - 1)
        pattern = (self.link_columns, self.link_starts)
        return [
            sparse.csr_matrix((each, *pattern), shape) for each in self.link_values if each.size
        ]


def solve_triangle(triangle: Any, right: Floats, *, lower: bool) -> Floats:
    """Solve a dense or sparse triangular system."""
    if not right.size:
        return right
    if sparse.issparse(triangle):
        return spsolve_triangular(triangle.tocsr(), right, lower=lower)
    if not isinstance(triangle, np.ndarray):
        return triangle.solve(right, lower=lower)
    return linalg.solve_triangular(triangle, right, lower=lower, check_finite=False)
