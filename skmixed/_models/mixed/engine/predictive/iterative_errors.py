"""`ModeErrors` for a fit by the iterative solver, whose loadings are too wide to hold densely."""

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._models.mixed.engine.linalg.iterative_uncertainty import Loadings
from skmixed._models.mixed.engine.predictive.units import run_starts


def compress_sparse(loadings: Loadings, unit: Ints) -> tuple[Floats, Ints]:
    """Return a root of each unit's covariance, given the coefficients, and its rank by row."""
    order = np.argsort(unit, kind="stable")
    starts = run_starts(unit[order])
    counts, near, far = np.diff(starts, append=len(unit)), loadings.near, loadings.far
    out, rank = np.zeros((len(unit), counts.max())), np.zeros(len(unit), dtype=np.int64)
    for count in np.unique(counts):
        at = order[starts[counts == count, None] + np.arange(count)]
        # Giving each unit columns of its own makes one sparse product hold all of their blocks.
        own = near[at.ravel()].tocoo()
        keys = own.row // count * np.int64(near.shape[1]) + own.col
        used, columns = np.unique(keys, return_inverse=True)
        own = type(near)((own.data, (own.row, columns)), (at.size, len(used)))
        blocks, covariance = (own @ own.T).tocoo(), far[at] @ far[at].mT
        covariance[blocks.row // count, blocks.row % count, blocks.col % count] += blocks.data
        values, axes = np.linalg.eigh(covariance)
        # The signs follow the rows' order, and would turn an importance rule's fixed points.
        axes *= np.copysign(1.0, covariance.diagonal(axis1=1, axis2=2)[:, None] @ axes)
        out[at, :count] = (axes * np.sqrt(np.maximum(values, 0.0))[:, None])[:, :, ::-1]
        rank[at] = (values > 1e-12 * values[:, -1:]).sum(axis=1, keepdims=True)
    return out, rank
