"""What persons say about site effects that are not known, for many parameter draws at once.

With r and u integrated out, a person's log-likelihood of the sum o of their sites' effects is
`linear` o - `precision` o^2 / 2. Levels that persons link are integrated together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skmixed._engine.arrays import Floats, Ints

_VALUES_AT_ONCE = 4_000_000


class Evidence(NamedTuple):
    """Arrays of shape (persons, draws). Those of persons with the same levels add."""

    precision: Floats
    linear: Floats


def centred(evidence: Evidence, known: Floats) -> tuple[Floats, Evidence]:
    """Return the log-likelihood at o = `known`, and the evidence on what o has beyond that."""
    linear = evidence.linear - evidence.precision * known
    return 0.5 * known * (evidence.linear + linear), Evidence(evidence.precision, linear)


def marginalised(evidence: Evidence, variance: Floats) -> Floats:
    """Return the log of the mean likelihood of o ~ N(0, variance)."""
    narrowing = 1 + variance * evidence.precision
    return 0.5 * (variance * evidence.linear**2 / narrowing - np.log(narrowing))


def linked(codes: Ints) -> Ints:
    """Number the sets of rows that shared levels join. A code of -1 is no level."""
    rows, factors = np.nonzero(codes >= 0)
    levels = np.unique(codes[rows, factors] * codes.shape[1] + factors, return_inverse=True)[1]
    size = len(codes) + len(rows)
    graph = sparse.coo_array((np.ones(len(rows)), (rows, len(codes) + levels)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1][: len(codes)]


def members(labels: Ints) -> list[Ints]:
    """Return the positions of each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


class _Solved(NamedTuple):
    """Each array has the draws first. Effects are in units of their prior sds."""

    sds: Floats  # (draws, factors)
    totals: Floats  # (draws, levels): the precision of each level of the largest factor
    sums: Floats
    cross: Floats  # (draws, levels, others)
    root: Floats  # of the others' precision, once those levels are integrated out
    right: Floats  # (draws, others, 1): their linear term, divided by `root`


class Joint:
    """The normal posterior of the effects of some rows, whose `codes` are (rows, factors).

    A code of -1 is no effect. The factor with most levels is diagonal, and the others are dense.
    """

    def __init__(self, codes: Ints, evidence: Evidence, variances: Floats) -> None:
        self.evidence, self.variances, marks = evidence, variances, []
        for column in codes.T:
            rows = np.flatnonzero(column >= 0)
            levels, at = np.unique(column[rows], return_inverse=True)
            marks.append(
                sparse.csr_array((np.ones(len(rows)), (rows, at)), (len(codes), len(levels)))
            )
        sizes = [each.shape[1] for each in marks]
        self.largest = int(np.argmax(sizes))
        self.factor = np.repeat(np.arange(len(sizes)), sizes)
        every, is_own = sparse.hstack(marks, format="csr"), self.factor == self.largest
        self.own, self.others = every[:, is_own], every[:, ~is_own]
        self.factor = self.factor[~is_own]
        # Row by row, the products of each level's mark with each of the other factors'.
        self.pairs = _row_products(sparse.hstack([self.own, self.others], "csr"), self.others)
        size = (len(codes) + every.shape[1]) * (1 + len(self.factor))
        self.step = max(_VALUES_AT_ONCE // size, 1)

    def _solved(self) -> Iterator[tuple[slice, _Solved]]:
        n_levels, n_others = self.own.shape[1], len(self.factor)
        for first in range(0, self.variances.shape[1], self.step):
            at = slice(first, first + self.step)
            precision, linear = (each[:, at] for each in self.evidence)
            sds = np.sqrt(self.variances[:, at].T)
            own, others = sds[:, [self.largest]], sds[:, self.factor]
            totals = 1 + own**2 * (self.own.T @ precision).T
            sums = own * (self.own.T @ linear).T
            products = (self.pairs.T @ precision).T.reshape(len(sds), n_levels + n_others, n_others)
            cross = products[:, :n_levels] * own[..., None] * others[:, None]
            weighted = (cross / totals[..., None]).swapaxes(1, 2)
            system = products[:, n_levels:] * others[..., None] * others[:, None] - weighted @ cross
            root = np.linalg.cholesky(system + np.eye(n_others))
            right = (others * (self.others.T @ linear).T)[..., None] - weighted @ sums[..., None]
            yield at, _Solved(sds, totals, sums, cross, root, np.linalg.solve(root, right))

    def log_mean_likelihood(self) -> Floats:
        """Return, for each draw, the log of the likelihood's mean under the effects' prior."""
        out = np.empty(self.variances.shape[1])
        for at, s in self._solved():
            out[at] = 0.5 * (s.sums**2 / s.totals - np.log(s.totals)).sum(axis=1)
            out[at] += (s.right[..., 0] ** 2 / 2 - np.log(s.root.diagonal(0, 1, 2))).sum(axis=1)
        return out

    def offsets(self, rng: np.random.Generator | None = None) -> tuple[Floats, Floats]:
        """Return each row's mean and variance of o; with `rng`, a joint draw and no variance."""
        mean, variance = np.zeros((2, *self.evidence.linear.shape))
        for at, s in self._solved():
            own, others = s.sds[:, [self.largest]], s.sds[:, self.factor]
            right, sums = s.right, s.sums
            if rng is not None:
                right = right + rng.standard_normal(right.shape)
                sums = sums + np.sqrt(s.totals) * rng.standard_normal(sums.shape)
            dense = np.linalg.solve(s.root.swapaxes(1, 2), right)
            levels = (sums - (s.cross @ dense)[..., 0]) / s.totals
            mean[:, at] = self.own @ (own * levels).T + self.others @ (others * dense[..., 0]).T
            if rng is None:
                # How o depends on the dense effects, directly and through its own level.
                through = (s.cross * (own / s.totals)[..., None]).swapaxes(0, 1)
                through = self.own @ through.reshape(len(through), others.size)
                loadings = self.others.toarray()[:, None] * others
                loadings -= through.reshape(loadings.shape)
                spread = np.linalg.solve(s.root, loadings.transpose(1, 2, 0))
                variance[:, at] = self.own @ (own**2 / s.totals).T + (spread**2).sum(axis=1).T
        return mean, variance


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the Kronecker product of each row of `left` with the same row of `right`."""
    rows, columns = left.nonzero()
    pair, theirs = right[rows].nonzero()
    at = rows[pair], columns[pair].astype(np.int64) * right.shape[1] + theirs
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((np.ones(len(pair)), at), shape)
