"""The closed-form density of Gaussian units whose effects are nested, for many draws at once.

With b = root u and u standard normal, each innermost level contributes the matrix
[Z root, r]' W [Z root, r], r being the residuals. Eliminating a level's u leaves a smaller such
matrix, which is added to its parent's. The last entry ends as r' Var(y)^-1 r.
Each step is vectorised across levels and draws, so it does not use `_engine.elimination`.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats, Ints
from skmixed._models.mixed.engine.predictive.bases import balanced
from skmixed._models.mixed.engine.predictive.units import Units, joint_root, pair_codes, run_starts

_KRONECKER_UP_TO = 8


def nesting(units: Units) -> list[tuple[int, Ints]] | None:
    """Return the factors to integrate out with their blocks, innermost first; None if crossed."""
    chain = [
        (f, pair_codes(units.unit, codes))
        for f, codes in enumerate(units.codes)
        if codes.max() >= 0
    ]
    chain.sort(key=lambda each: -each[1].max())
    for (_, inner), (_, outer) in pairwise(chain):
        if pair_codes(inner, outer).max() > inner.max():
            return None
    return chain


def log_density(
    units: Units,
    chain: list[tuple[int, Ints]],
    roots: Sequence[Floats],
    dispersion: Floats,
    mean: Callable[[slice], Floats],
    linear: tuple[Floats, Floats] | None,
) -> Floats:
    """Return each unit's log density under each draw, shape (draws, units).

    `mean` gives the rows' means, shape (draws, n), for a slice of the draws. If they are
    X coef plus a constant, `linear` holds X and coef, and the rows are visited only once.
    """
    n, n_draws = len(units.y), len(dispersion)
    blocks = [block for _, block in chain]
    order = np.lexsort((units.outcome, *blocks, units.unit))
    starts = run_starts(pair_codes(blocks[0] if chain else units.unit, units.outcome)[order])
    # A cell is one outcome's rows in an innermost level.
    first, cells = order[starts], len(starts)
    strength = (units.size * units.weight)[order]
    gather = sparse.csr_matrix((strength, order, np.append(starts, n)), (cells, n))
    split = {f: balanced(roots[f]) for f, _ in chain}
    parts = [np.where(units.codes[f][:, None] < 0, 0.0, units.Z[f]) @ split[f][0] for f in split]
    Z = np.hstack([np.empty((n, 0)), *parts])
    K = Z.shape[1]
    crossed = _products(gather, Z, Z)
    if linear is not None and linear[0].shape[1] ** 2 > 50 * n / cells:
        linear = None
    if linear is None or n_draws == 1:
        moments, cost = _row_moments(units, gather, Z, mean), n * 2
    else:
        moments, cost = _pooled_moments(units, gather, Z, mean, *linear), 0

    merges, at = [], first
    for block in [*blocks, units.unit]:
        heads = run_starts(block[at])
        merges.append(_adder(heads, len(at)))
        at = at[heads]
    counts = np.zeros((dispersion.shape[1], len(at)))
    np.add.at(counts, (units.outcome, units.unit), units.weight)
    total = np.log(2 * np.pi * dispersion) @ counts
    total -= np.bincount(units.unit, units.weight * np.log(units.size))

    root = joint_root([rest for _, rest in split.values()], n_draws)
    step = max(1, 3 * VALUES_IN_CACHE // max(cost, cells * (K + 1) ** 2))
    for start in range(0, n_draws, step):
        draws = slice(start, start + step)
        score, squares = moments(draws)
        M = np.empty((K + 1, K + 1, *squares.shape))
        M[:K, :K] = _sandwich(crossed, root[draws])
        M[K, :K] = np.einsum("ais,abs->bis", score, root[draws].transpose(1, 2, 0).copy())
        M[K, K] = squares
        precision = 1 / dispersion[draws].T
        precision = precision[units.outcome[first]] if len(precision) > 1 else precision
        for a in range(K + 1):
            M[a, : a + 1] *= precision
            M[a, a + 1 :] = 0.0
        for merge, part in zip(merges, parts, strict=False):
            M = _eliminate(merge(M), part.shape[1])
        total[draws] += merges[-1](M)[0, 0].T
    return -0.5 * total


def _products(gather: sparse.csr_matrix, left: Floats, right: Floats) -> Floats:
    """Return each cell's left' W right, shape (left's columns, cells, right's columns)."""
    out = np.empty((left.shape[1], gather.shape[0], right.shape[1]))
    for a, column in enumerate(left.T):
        out[a] = gather @ (column[:, None] * right)
    return out


Moments = Callable[[slice], tuple[Floats, Floats]]


def _row_moments(
    units: Units, gather: sparse.csr_matrix, Z: Floats, mean: Callable[[slice], Floats]
) -> Moments:
    """Return a function that gives each cell's Z' W r and r' W r from its rows."""

    def moments(draws: slice) -> tuple[Floats, Floats]:
        residual = np.subtract(units.y[:, None], mean(draws).T, order="C")
        return _products(gather, Z, residual), gather @ residual**2

    return moments


def _pooled_moments(
    units: Units,
    gather: sparse.csr_matrix,
    Z: Floats,
    mean: Callable[[slice], Floats],
    X: Floats,
    coef: Floats,
) -> Moments:
    """Return the same function, working from cross-products."""
    # Whitened departures from the first draw keep the squares free of cancellation.
    left, right = np.linalg.qr(coef - coef[0])
    columns = np.column_stack([units.y - mean(slice(0, 1))[0], X @ right.T])
    weights = np.vstack([np.ones(len(coef)), -left.T])
    mixed = _products(gather, Z, columns)
    square = _products(gather, columns, columns).transpose(1, 0, 2).reshape(gather.shape[0], -1)

    def moments(draws: slice) -> tuple[Floats, Floats]:
        w = weights[:, draws]
        return mixed @ w, square @ (w[:, None] * w).reshape(-1, w.shape[1])

    return moments


def _sandwich(crossed: Floats, root: Floats) -> Floats:
    """Return root' A root for each cell's A and each draw, shape (K, K, cells, draws)."""
    K, cells, _ = crossed.shape
    by_cell = crossed.transpose(1, 0, 2)
    if K > _KRONECKER_UP_TO:
        return (root.mT @ by_cell[:, None] @ root).transpose(2, 3, 0, 1)
    pairs = np.einsum("sca,sdb->abcds", root, root).reshape(K, K, K * K, len(root))
    return by_cell.reshape(cells, K * K) @ pairs


def _adder(heads: Ints, n: int) -> Callable[[Floats], Floats]:
    """Return a function that sums the runs beginning at `heads` along the third axis."""
    if len(heads) == n:
        return lambda M: M
    adder = sparse.csr_matrix((np.ones(n), np.arange(n), np.append(heads, n)))
    return lambda M: np.array([[adder @ entry for entry in row] for row in M])


def _eliminate(M: Floats, k: int) -> Floats:
    """Integrate out the first k effects of a lower triangle; log pivots join the last entry."""
    for j in range(k):
        pivot = 1.0 + np.maximum(M[j, j], 0.0)
        ratio = M[j + 1 :, j] / pivot
        for a in range(j + 1, len(M)):
            M[a, j + 1 : a + 1] -= M[a, j] * ratio[: a - j]
        M[-1, -1] += np.log(pivot)
    return M[k:, k:]
