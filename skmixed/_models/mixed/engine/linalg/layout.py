"""Where each effect and each cross-product lives in the blocked solver.

The factor with most effects, the *leaf*, is eliminated first; its levels never meet, so its part
of the Cholesky factor is block-diagonal. The other factors' effects and then the coefficients make
up the *rest*, stored as a lower triangle whose row i runs from column ``first[i]``. Nested factors
are ordered child before parent, which keeps those rows short and free of fill-in.

A vector holds the leaf's effects term by term, then the rest.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._models.mixed.engine.problem import Factor, is_nested

# LAPACK does this many times more work a second than the loops over short rows.
_LAPACK_ADVANTAGE = 12
LAPACK_FROM = 64


class Pattern(NamedTuple):
    """The sparsity of the cross-products and of their Cholesky factor.

    The leaf has `m` levels and `k` terms, which start at `leaf_term` in the covariance root. The
    rest has `q` effects and `p` coefficients. Leaf level g meets the rest's effects
    ``link_columns[link_starts[g]:link_starts[g + 1]]``. Entry (i, j) of the rest is stored at
    ``start[i] + j``. Column j belongs to the root's term ``term[j]``, and its level's columns end
    before ``stop[j]``.
    """

    k: int
    m: int
    q: int
    p: int
    leaf_term: int
    link_starts: Ints
    link_columns: Ints
    first: Ints
    start: Ints
    stop: Ints
    term: Ints


class Blocks(NamedTuple):
    """Cross-products, or their Cholesky factor, by block.

    `panel` has shape (k, k + p, m): each leaf level's own block beside its products with X, with
    the level last so that loops over levels vectorise. In a factor the own block is upper
    triangular and its diagonal holds reciprocals. `links` has shape (k, links).
    """

    panel: Floats
    links: Floats
    rest: Floats


def _parents(inner: Factor, outer: Factor) -> Ints:
    parents = np.zeros(inner.n_levels, dtype=np.int64)
    parents[inner.codes] = outer.codes
    return parents


class BlockLayout:
    """The elimination order and sparsity for some factors and `p` coefficients.

    Attributes
    ----------
    pattern : Pattern
    order : list of int
        The factors, leaf first.
    places : list of ndarray of shape (levels, k)
        Where each factor's effects sit in a vector.
    slots : ndarray of shape (terms of the rest, n)
        Each row's place among the links.
    dense : bool
        Whether the rest is stored in full, for LAPACK.
    cost : float
        Roughly the multiplications in one factorisation.
    """

    def __init__(self, factors: Sequence[Factor], p: int, n: int) -> None:
        sizes = [factor.size for factor in factors]
        terms = list(accumulate(sizes, initial=0))
        self.n_terms = terms[-1]
        self.order = sorted(range(len(factors)), key=lambda f: -factors[f].n_levels * sizes[f])
        k, m = (sizes[self.order[0]], factors[self.order[0]].n_levels) if factors else (0, 0)
        heads = _place_levels(factors, self.order[1:])
        q = sum(factors[f].n_levels * sizes[f] for f in heads)
        self.size = k * m + q + p

        # The root has one more row, of the identity, for the coefficients.
        term, stop = np.full(q + p, self.n_terms), np.arange(1, q + p + 1)
        self.places = [np.arange(k * m).reshape(k, m).T] * len(factors)
        for f, head in heads.items():
            columns = head[:, None] + np.arange(sizes[f])
            term[columns], stop[columns] = terms[f] + np.arange(sizes[f]), columns[:, -1:] + 1
            self.places[f] = k * m + columns
        link_starts, link_columns = self._link(factors, heads, stop[:q], m, n)

        order, degree = np.arange(q + p), link_starts[1:] - link_starts[:-1]
        first = order * (order < q)
        if q:
            np.minimum.at(first, link_columns, link_columns[link_starts[:-1]].repeat(degree))
        height = (np.bincount(first, minlength=q + p).cumsum() - order).astype(float)
        work = float(height.dot(height)) / 2
        self.dense = q + p >= LAPACK_FROM and _LAPACK_ADVANTAGE * work > (q + p) ** 3 / 6
        lengths = order + 1 - first
        self.n_entries = (q + p) ** 2 if self.dense else int(lengths.sum())
        start = order * (q + p) if self.dense else lengths.cumsum() - lengths - first
        widths = degree + float(k + p)
        self.cost = work + k * float(widths.dot(widths)) / 2
        leaf_term = terms[self.order[0]] if factors else 0
        self.pattern = Pattern(
            k,
            m,
            q,
            p,
            leaf_term,
            link_starts,
            link_columns.astype(np.uint32),
            first,
            start,
            stop,
            term,
        )

    def _link(
        self, factors: Sequence[Factor], heads: dict[int, Ints], stop: Ints, m: int, n: int
    ) -> tuple[Ints, Ints]:
        """List the rest's columns that each leaf level meets, and set `slots`."""
        if not heads:
            self.slots = np.zeros((0, n), dtype=np.uint32)
            return np.zeros(m + 1, dtype=np.int64), np.zeros(0, dtype=np.int64)
        q, leaf = len(stop), factors[self.order[0]]
        keys = np.concatenate([leaf.codes * q + heads[f][factors[f].codes] for f in self.order[1:]])
        if m * q <= 4 * len(keys):
            is_met = np.zeros(m * q, dtype=bool)
            is_met[keys] = True
            pairs, inverse = is_met.nonzero()[0], (is_met.cumsum() - 1)[keys]
        else:
            pairs, inverse = np.unique(keys, return_inverse=True)
        level, head = np.divmod(pairs, q)
        width = stop[head] - head
        offsets = np.concatenate([[0], width.cumsum()])
        by_factor = zip(self.order[1:], offsets[inverse].reshape(-1, n), strict=True)
        slots = [slot + a for f, slot in by_factor for a in range(factors[f].size)]
        self.slots = np.array(slots, dtype=np.uint32)
        columns = (head - offsets[:-1]).repeat(width) + np.arange(offsets[-1])
        return offsets[level.searchsorted(np.arange(m + 1))], columns

    def blocks(self, flat: Floats | None = None) -> tuple[Floats, Blocks]:
        """Return storage for one matrix, as one flat array and as its blocks."""
        s = self.pattern
        panel, links = s.k * (s.k + s.p) * s.m, s.k * len(s.link_columns)
        flat = np.zeros(panel + links + self.n_entries) if flat is None else flat
        return flat, Blocks(
            flat[:panel].reshape(s.k, s.k + s.p, s.m),
            flat[panel : panel + links].reshape(s.k, len(s.link_columns)),
            flat[panel + links :],
        )


def _place_levels(factors: Sequence[Factor], rest: list[int]) -> dict[int, Ints]:
    """Return each level's first column in the rest: a nested chain in post-order, then others."""
    if len(rest) < 2:
        return {f: factors[f].size * np.arange(factors[f].n_levels) for f in rest}
    chain = rest[:1]
    for f in rest[1:]:
        if is_nested(factors[chain[-1]].codes, factors[f].codes):
            chain.append(f)
    others = [f for f in rest if f not in chain]
    counts = [factors[f].n_levels for f in chain + others]
    # Sort by ancestors, eldest first; a level comes after everything inside it.
    keys = np.full((len(chain), sum(counts)), np.iinfo(np.int64).max)
    edges = np.cumsum([0, *counts])
    for depth, f in enumerate(chain):
        for up in range(depth, len(chain)):
            keys[up, edges[depth] : edges[depth + 1]] = _parents(factors[f], factors[chain[up]])
    order = np.lexsort(keys)
    widths = np.repeat([factors[f].size for f in chain + others], counts)[order]
    heads = np.empty(len(order), dtype=np.int64)
    heads[order] = np.cumsum(widths) - widths
    return dict(zip(chain + others, np.split(heads, edges[1:-1]), strict=True))
