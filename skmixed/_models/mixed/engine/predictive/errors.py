"""The errors of a likelihood fit's modes, as further effects to integrate out.

The coefficients stay at their estimates, as they do for unseen groups. So for Gaussian data a
known group's density is the likelihood of old and new rows together over that of the old.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_JOINT_VALUES
from skmixed._models.mixed.engine.linalg.iterative_uncertainty import IterativeUncertainty
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty, solve_triangle
from skmixed._models.mixed.engine.predictive.iterative_errors import compress_sparse
from skmixed._models.mixed.engine.predictive.units import Units, run_starts


class ModeErrors:
    """An `Uncertainty` given the coefficients: each leaf's own part, and a shared part."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self.source = uncertainty
        if isinstance(uncertainty, IterativeUncertainty):
            self.width = uncertainty.spread.shape[1]
            return
        self.width = len(uncertainty.chol_starts) - 1 - len(uncertainty.coef_root)
        self.chol = uncertainty.chol()[: self.width, : self.width]
        self.links = [link[:, : self.width] for link in uncertainty.links()]

    def attach(
        self, units: Units, known: Sequence[Ints], roots: Sequence[Floats]
    ) -> Iterator[tuple[Ints, Units]]:
        """Yield sets of whole units, with their rows' places, whose effects are standard normal.

        `known` holds each factor's fitted level in each row, or -1.
        """
        source, n = self.source, len(units.y)
        if n * self.width > MAX_JOINT_VALUES:
            raise ValueError(
                f"A unit of about {n:,} rows shares {self.width:,} fitted effects, which needs "
                f"more than {MAX_JOINT_VALUES:,} stored values. Use smaller units in `by`."
            )
        terms = [Z @ root for Z, root in zip(units.Z, roots, strict=True)]
        if isinstance(source, IterativeUncertainty):
            if (most := np.bincount(units.unit).max()) ** 2 > MAX_JOINT_VALUES:
                raise ValueError(
                    f"The covariance of a unit of {most:,} rows needs more than "
                    f"{MAX_JOINT_VALUES:,} stored values. Use smaller units in `by`."
                )
            loadings = source.of_rows(np.zeros((n, len(source.coef_root))), units.Z, known)
            shared, rank = compress_sparse(loadings, units.unit)
            yield from _by_rank(replace(units, Z=tuple(terms)), shared, rank)
            return
        codes, loading = list(units.codes), np.zeros((n, self.width))
        for f, levels in enumerate(known):
            at = np.flatnonzero(levels >= 0)
            z, level = units.Z[f][at], levels[at]
            if f != source.leaf:
                source.load(f, loading, at, level, z)
                continue
            terms[f][at] = own = np.einsum("ia,iab->ib", z, source.leaf_roots[level])
            codes[f] = np.maximum(codes[f], levels)
            for a, link in enumerate(self.links):
                loading[at] -= (sparse.diags(own[:, a]) @ link[level]).toarray()
        units = replace(units, Z=tuple(terms), codes=tuple(codes))
        if not self.width:
            yield np.arange(n), units
            return
        shared, rank = _compress(solve_triangle(self.chol, loading.T, lower=True).T, units.unit)
        yield from _by_rank(units, shared, rank)


def _by_rank(units: Units, shared: Floats, rank: Ints) -> Iterator[tuple[Ints, Units]]:
    """Yield the units of each rank, with that many `shared` columns as one more factor."""
    for each in np.unique(rank):
        at = np.flatnonzero(rank == each)
        part = units.take(at)
        if each:
            part = replace(part, Z=(*part.Z, shared[at, :each]), codes=(*part.codes, part.unit))
        yield at, part


def _compress(loading: Floats, unit: Ints) -> tuple[Floats, Ints]:
    """Rotate each unit's loadings into as few leading columns as hold them; count those by row."""
    order = np.argsort(unit, kind="stable")
    starts = run_starts(unit[order])
    counts = np.diff(starts, append=len(unit))
    out = np.zeros((len(unit), min(counts.max(), loading.shape[1])))
    rank = np.zeros(len(unit), dtype=np.int64)
    for count in np.unique(counts):
        at = order[starts[counts == count, None] + np.arange(count)]
        left, lengths, right = np.linalg.svd(loading[at], full_matrices=False)
        # The signs follow the rows' order, and would turn an importance rule's fixed points.
        signs = np.copysign(1.0, right @ np.sqrt(np.arange(2, 2 + loading.shape[1])))
        out[at, : lengths.shape[1]] = left * (signs * lengths)[:, None]
        rank[at] = (lengths > 1e-8 * lengths[:, :1]).sum(axis=1, keepdims=True)
    return out, rank
