"""The blocked solver, behind every fit whose rows have one independent level of each factor."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skmixed._engine import limits
from skmixed._engine.arrays import Floats, block_slices, floats, gram
from skmixed._models.mixed.engine.linalg import cholesky, dense, inverse, rows
from skmixed._models.mixed.engine.linalg.layout import LAPACK_FROM, BlockLayout, Blocks
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.engine.problem import Factor


class Solver:
    """Penalised least squares in the spherical effects v and the coefficients.

    Call `set_weights`, then `factorise` for each covariance root, then solve. `cholesky` defines
    the system, and `layout` the order of a vector's entries.
    """

    kernels: Any = cholesky

    def __init__(self, X: Floats, factors: Sequence[Factor]) -> None:
        if any(factor.sparse for factor in factors):
            raise ValueError(
                "This is not yet built for a model with known_covariance or mm(). Leave one out."
            )
        n, p = X.shape
        self.layout = layout = BlockLayout(factors, p, n)
        if layout.n_entries > limits.MAX_DENSE_ENTRIES:
            raise ValueError(
                f"Beside the largest factor, this model has {layout.pattern.q + p:,} crossed "
                f"effects and coefficients; the limit is {math.isqrt(limits.MAX_DENSE_ENTRIES):,}. "
                "That binds the exact solver, which profiles, bootstraps, influence and a few "
                "kinds of model need. Drop a factor or a random slope, or use a Bayesian "
                "estimator, or fit with solver='auto'."
            )
        self.pattern, self.size = layout.pattern, layout.size
        self.terms = block_slices([factor.size for factor in factors])
        places, at = np.empty((layout.n_terms, n), dtype=np.uint32), 0
        order = [t for f in layout.order for t in range(layout.n_terms)[self.terms[f]]]
        self._term_order = np.array(order, dtype=np.int64)
        for f in layout.order:
            own, codes = layout.places[f], factors[f].codes
            places[at] = own[:, 0].astype(np.uint32).take(codes)
            for a in range(1, factors[f].size):
                np.add(places[at], np.uint32(own[0, a] - own[0, 0]), out=places[at + a])
            at += factors[f].size
        parts = [factors[f].Z.T for f in layout.order] or [np.empty((0, n))]
        Z = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self.rows = rows.RowDesign(places, floats(Z), floats(X.T))
        self.flat, self.products = layout.blocks()
        self.factor = layout.blocks()[1]
        self.root = np.eye(layout.n_terms + 1)
        self._inverse: Blocks | None = None
        self._no_prior = np.zeros((p, p))
        s = self.pattern
        below = np.arange(s.q, s.q + p)
        self._coef_entries = s.start[below, None] + np.minimum(below, below[:, None])
        is_lower = below <= below[:, None]
        self._lower = self._coef_entries[is_lower], is_lower.ravel().nonzero()[0]
        #: Where the levels' own blocks lie in the rest, for each factor but the leaf.
        self._own_entries = {}
        for f in layout.order[1:]:
            i = layout.places[f].T - s.k * s.m
            self._own_entries[f] = s.start[np.maximum(i[:, None], i)] + np.minimum(i[:, None], i)

    def without_coefficients(self) -> Self:
        """Return the solver of the effects alone, on the same storage."""
        twin = copy.copy(self)
        twin.pattern, twin.size = self.pattern._replace(p=0), self.size - self.pattern.p
        twin.rows = self.rows._replace(X=self.rows.X[:0])
        return twin

    def expand(self, vector: Floats, offset: Floats) -> Floats:
        """Return offset + Z b + X beta."""
        out = np.empty(len(offset))
        rows.expand(self.rows, vector, offset, out)
        return out

    def project(self, values: Floats) -> Floats:
        """Return [Z X]' values."""
        out = np.empty(self.size)
        rows.project(self.rows, values, out)
        return out

    def set_weights(self, weight: Floats) -> None:
        """Form the cross-products [Z X]' W [Z X]."""
        self.flat.fill(0.0)
        rows.accumulate(self.pattern, self.rows, self.layout.slots, weight, self.products)
        if self.pattern.p:
            entries, lower = self._lower
            self.products.rest[entries] = gram(self.rows.X.T, weight).take(lower)

    def factorise(self, root: Floats, prior: Floats | None = None) -> float:
        """Factor H, and return its log determinant, or NaN if it is not positive definite."""
        self.root = root
        prior = self._no_prior if prior is None else prior
        s, width = self.pattern, self.pattern.q + self.pattern.p
        is_dense = self.layout.dense and width >= LAPACK_FROM
        if is_dense:
            # LAPACK writes the whole triangle, so a failure could leave NaN where we never write.
            self.factor.rest.fill(0.0)
        logdet = cholesky.factorise(s, self.products, root, prior, 1.0, self.factor, not is_dense)
        if not is_dense or math.isnan(logdet):
            return logdet
        square = self._square(self.factor.rest, width)
        if not dense.factorise(square):
            return math.nan
        return logdet + 2 * float(np.log(square.diagonal()).sum())

    def _square(self, rest: Floats, width: int) -> Floats:
        """View the first columns of a dense rest as a square."""
        full = len(self.pattern.first)
        return rest.reshape(full, full)[:width, :width]

    def apply_root(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """Return Lambda vector, or Lambda' vector."""
        out = np.empty(self.size)
        self.kernels.apply_root(self.pattern, self.root, vector, transposed, out)
        return out

    def forward(self, vector: Floats) -> Floats:
        """Overwrite the vector with L^-1 vector, and return it."""
        self.kernels.forward(self.pattern, self.factor, vector)
        return vector

    def backward(self, vector: Floats) -> Floats:
        """Overwrite the vector with L'^-1 vector, and return it."""
        self.kernels.backward(self.pattern, self.factor, vector)
        return vector

    def solve(self, vector: Floats) -> Floats:
        """Overwrite the vector with H^-1 vector, and return it."""
        return self.backward(self.forward(vector))

    def gather(self, values: Floats) -> Floats:
        """Return [Z Lambda, X]' values."""
        return self.apply_root(self.project(values), transposed=True)

    def coef_cholesky(self) -> Floats:
        """Return the Cholesky factor of the coefficients' precision, the effects integrated out."""
        order = np.arange(len(self._coef_entries))
        return np.where(order <= order[:, None], self.factor.rest[self._coef_entries], 0.0)

    def coef_diagonal(self) -> Floats:
        """Return the diagonal of `coef_cholesky`."""
        return self.factor.rest[self._coef_entries.diagonal()]

    def invert(self, *, given_coefficients: bool = False) -> Blocks:
        """Return the entries of H^-1 that `layout` has room for."""
        s = self.pattern
        s = s._replace(p=0) if given_coefficients else s
        if self._inverse is None:
            self._inverse = self.layout.blocks()[1]
        rest, width = self._inverse.rest, s.q + s.p
        rest[:] = self.factor.rest
        if self.layout.dense and width >= LAPACK_FROM:
            dense.invert(self._square(rest, width))
        elif width:
            inverse.invert_rest(s, rest, np.empty(width, dtype=np.int64), np.empty((2, width)))
        inverse.invert_leaf(s, self.factor, self._inverse)
        return self._inverse

    def level_covariances(self, blocks: Blocks) -> list[Floats]:
        """Return each factor's diagonal blocks of an inverse, with shape (k, k, levels)."""
        own = self._own_entries
        return [
            blocks.rest.take(own[f]) if f in own else blocks.panel[:, : self.pattern.k]
            for f in range(len(self.terms))
        ]

    def covariances(self, *, given_coefficients: bool = False) -> list[Floats]:
        """Return each factor's diagonal blocks of H^-1, with shape (k, k, levels)."""
        return self.level_covariances(self.invert(given_coefficients=given_coefficients))

    def leverage(self, blocks: Blocks) -> Floats:
        """Return the variance of each row's Z b, when v has the covariance `blocks`."""
        root = self.root.take(self._term_order, 0).take(self._term_order, 1)
        scaled = rows.RowDesign(self.rows.places, root.T.dot(self.rows.Z), self.rows.X)
        out = np.empty(scaled.Z.shape[1])
        inverse.leverage(self.pattern, scaled, self.layout.slots, blocks, out)
        return out

    def by_factor(self, vector: Floats) -> list[Floats]:
        """Return each factor's part of a vector, with shape (..., k, levels)."""
        k, m = self.pattern[:2]
        return [
            vector.take(places.T, -1)
            if f in self._own_entries
            else vector[..., : k * m].reshape(*vector.shape[:-1], k, m)
            for f, places in enumerate(self.layout.places)
        ]

    def over_leaf_blocks(self, matrix: Floats) -> Floats:
        """Return the matrix times the inverse of each leaf level's block of L', (levels, k, k)."""
        s, panel = self.pattern, self.factor.panel
        out = np.empty((s.k, s.k, s.m))
        for c in range(s.k):
            known = (out[:, :c] * panel[:c, c]).sum(axis=1)
            out[:, c] = (matrix[:, c, None] - known) * panel[c, c]
        return out.transpose(2, 0, 1)

    def uncertainty(self, roots: Sequence[Floats], coef_root: Floats) -> Uncertainty:
        """Export the factor, for effects ``roots[f] @ v`` and coefficients ``coef_root @ beta``."""
        s, panel = self.pattern, self.factor.panel
        leaf = self.layout.order[0] if roots else -1
        lengths = np.arange(1, s.q + s.p + 1) - s.first
        starts = np.zeros(len(lengths) + 1, dtype=np.int64)
        lengths.cumsum(out=starts[1:])
        columns: Any
        if self.layout.dense:
            full = len(s.first)
            order = np.arange(full, dtype=np.int32)
            is_kept = (order <= order[:, None]) & (order >= s.first[:, None])
            columns = np.broadcast_to(order, is_kept.shape)[is_kept]
            values = self.factor.rest.reshape(full, full)[is_kept]
        else:
            columns = np.arange(starts[-1]) - (starts[:-1] - s.first).repeat(lengths)
            values = self.factor.rest.copy()
        return Uncertainty(
            leaf=leaf,
            leaf_roots=self.over_leaf_blocks(roots[leaf] if roots else np.eye(0)),
            border=panel[:, s.k :].transpose(2, 0, 1).copy(order="K"),
            link_starts=s.link_starts,
            link_columns=s.link_columns.astype(np.int32),
            link_values=self.factor.links.copy(),
            chol_starts=starts,
            chol_columns=columns.astype(np.int32, copy=False),
            chol_values=values,
            positions=tuple(places[:, 0] - s.k * s.m for places in self.layout.places),
            roots=tuple(roots),
            coef_root=coef_root,
        )
