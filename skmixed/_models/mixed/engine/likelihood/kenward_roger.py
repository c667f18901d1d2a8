"""Kenward and Roger's (1997) corrections for a linear model, from cross-products alone.

The covariance V is linear in its parameters, which move it along V itself and along matrices
Z E Z'. With P the REML projection, all that they need follows from A = Z' P Z and from
F = Z' V^-1 X Phi. A is a sparse matrix less one of low rank, so nothing has the size of the rows.
The information is the expected one, as in pbkrtest.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_DENSE_ENTRIES
from skmixed._models.mixed.engine.linalg.products import CrossProducts
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.engine.problem import Blocked

# Past this ratio of a level's variance to its noise, the cross-products have too few digits left.
_TOO_PRECISE = 1e12


class Correction(NamedTuple):
    """In coefficients whose plain covariance Phi is the identity: the adjusted one, and more.

    `slopes`, of shape (d, p, p), holds Phi's derivatives along independent standard errors of the
    variance parameters.
    """

    covariance: Floats
    slopes: Floats


def correct(
    products: CrossProducts,
    layout: Uncertainty,
    counts: Sequence[int],
    roots: Sequence[Floats],
    changes: Sequence[Floats],
) -> Correction:
    """Return the correction, in the whitened coefficients of `products`.

    Each factor has a count of levels, a root of its covariance, and a basis (d, k, k) of the
    `changes` that its structure allows.
    """
    p = len(products.whitener)
    if not (counts and p):
        return Correction(np.eye(p), np.sqrt(2 / products.count) * np.eye(p)[None])
    order = sorted(range(len(counts)), key=lambda f: -counts[f] * len(roots[f]))
    sizes = [counts[f] * len(roots[f]) for f in order]

    def spread(blocks: dict[int, Floats]) -> Any:
        parts = [
            sparse.kron(sparse.eye_array(counts[f]), blocks[f])
            if f in blocks
            else sparse.csr_array((size, size))
            for f, size in zip(order, sizes, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(parts))

    root = spread(dict(enumerate(roots)))
    B, U, F = _projection(*products.whole(layout, order), root, np.cumsum(sizes))
    moves = [spread({f: change}) for f in order for change in changes[f]]
    EB, EF, d = [E @ B for E in moves], [E @ F for E in moves], len(moves)
    cores = [U.T @ (E @ U) for E in moves]

    # Twice the information is tr(P G_i P G_j). The last direction is V's own.
    traces = np.full((d + 1, d + 1), products.count)
    for i, E in enumerate(moves):
        traces[i, d] = traces[d, i] = EB[i].trace() - cores[i].trace()
        moved = B @ (E @ U)
        for j in range(i + 1):
            sparse_part = EB[i].multiply(EB[j].T).sum() - 2 * np.vdot(moved, moves[j] @ U)
            traces[i, j] = traces[j, i] = sparse_part + np.vdot(cores[i], cores[j])
    unit = 1 / np.sqrt(np.maximum(traces.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(traces * unit * unit[:, None])
    known = values > 1e-12
    axes = (unit[:, None] * vectors[:, known] * np.sqrt(2 / values[known])).T

    extra = np.zeros((p, p))
    for axis in axes:
        pull = sum(share * each for share, each in zip(axis, EF, strict=False))
        low = U.T @ pull
        extra += np.transpose(pull) @ (B @ pull) - low.T @ low
    slopes = np.tensordot(axes, [*(F.T @ each for each in EF), np.eye(p)], 1)
    return Correction(np.eye(p) + extra + extra.T, slopes)


def joint_test(slopes: Floats, contrasts: Floats) -> tuple[float, float]:
    """Return the factor on the F statistic of some independent contrasts, and its second df."""
    q, basis = len(contrasts), np.linalg.qr(contrasts.T)[0]
    own = basis.T @ slopes @ basis
    a1, a2 = float((np.trace(own, axis1=1, axis2=2) ** 2).sum()), float((own**2).sum())
    # One contrast, or several in one stratum of a balanced design: the formula is then 0 / 0 at 2.
    if abs(a1 - q * a2) <= 1e-9 * a1:
        return 1.0, 2 * q / a2
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    b = (a1 + 6 * a2) / (2 * q) / (3 * q + 2 * (1 - g))
    shortfall = 1 - a2 / q
    rho = (shortfall / (1 - (q - g) * b)) ** 2 * (1 + g * b) / (1 - (q + 2 - g) * b)
    df = 4 + (q + 2) / (rho - 1)
    return (1.0 if abs(df - 2) < 0.01 else df * shortfall / (df - 2)), df


def _projection(
    ZZ: Any, ZX: Floats, XX: Floats, root: Any, ends: Ints
) -> tuple[Any, Floats, Floats]:
    """Return B and U, where A = B - U U', and F. The factors' columns of Z stop at `ends`."""
    q, p = ZX.shape
    ratios = (ZZ @ root).multiply(root).sum(axis=0)
    if max(each.mean() for each in np.split(ratios, ends[:-1])) > _TOO_PRECISE:
        raise ValueError(
            "The residual sd is too small beside the group effects for Kenward and Roger's method "
            "to keep its digits. Use df='satterthwaite'."
        )
    # The first factors are inverted in small independent blocks, and the rest as one with X.
    pattern = abs(ZZ) + abs(root @ root.T)
    splits = {end: connected_components(pattern[:end, :end], directed=False)[1] for end in ends}
    costs = {end: 4 * (np.bincount(c) ** 2).sum() + q * (q - end + p) for end, c in splits.items()}
    first = min(costs, key=costs.__getitem__)
    if costs[first] > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"Kenward and Roger's method would hold {costs[first]:,} numbers for this model's "
            f"{q:,} effects; the limit is {MAX_DENSE_ENTRIES:,}. Use df='satterthwaite', which "
            "gives nearly the same with so many levels."
        )
    inner = root[:first, :first] @ root[:first, :first].T
    shrink = _block_inverse(sparse.eye_array(first) + ZZ[:first, :first] @ inner, splits[first])
    # The first factors' rows come as products, since differences would cancel for precise data.
    top, top_X = shrink @ ZZ[:first], shrink @ ZX[:first]
    back = ZZ[first:, :first] @ inner
    B = sparse.csr_array(sparse.vstack([top, ZZ[first:] - back @ top]))
    with_X = np.vstack([top_X, ZX[first:] - back @ top_X])
    outer = root[first:, first:]
    border = np.hstack([(B[:, first:] @ outer).toarray(), with_X])
    upper = outer.T @ border[first:] + np.eye(q - first, q - first + p)
    XX = XX - ZX[:first].T @ (inner @ top_X)
    chol = linalg.cholesky(np.block([[upper], [upper[:, q - first :].T, XX]]), lower=True)
    U = linalg.solve_triangular(chol, border.T, lower=True).T
    F = linalg.solve_triangular(chol[-p:, -p:], U[:, -p:].T, lower=True, trans="T").T
    return B, np.ascontiguousarray(U), F


def _block_inverse(matrix: Any, block: Ints) -> Any:
    """Invert a sparse matrix whose rows fall into independent blocks, a size at a time."""
    sizes, order, entries = np.bincount(block), np.argsort(block, kind="stable"), matrix.tocoo()
    starts, place = np.cumsum(sizes) - sizes, np.empty(len(block), dtype=int)
    place[order] = np.arange(len(block)) - starts[block[order]]
    found = []
    for size in np.unique(sizes):
        chosen, at = np.flatnonzero(sizes == size), sizes[block[entries.row]] == size
        stack, rows = np.zeros((len(chosen), size, size)), entries.row[at]
        which = np.searchsorted(chosen, block[rows])
        stack[which, place[rows], place[entries.col[at]]] = entries.data[at]
        members = order[starts[chosen, None] + np.arange(size)]
        found.append(
            np.broadcast_arrays(np.linalg.inv(stack), members[..., None], members[:, None])
        )
    values, rows, columns = (np.concatenate([each[i].ravel() for each in found]) for i in range(3))
    return sparse.csr_array((values, (rows, columns)), shape=matrix.shape)


def allowed_changes(factor: Blocked, seen: Floats) -> Floats:
    """Return a basis of the changes to a factor's covariance; a structure's are among `seen`."""
    k, found = seen.shape[-1], []
    for block in factor.slices:
        if (structure := factor.structure_at(block.start)) is not None:
            own = np.zeros_like(seen)
            own[:, block, block] = seen[:, block, block]
            axes = np.linalg.svd(own.reshape(len(own), -1), full_matrices=False)[2]
            found += list(axes[: structure.n_sds + structure.size].reshape(-1, k, k))
            continue
        for a, b in itertools.combinations_with_replacement(range(block.start, block.stop), 2):
            found.append(np.zeros((k, k)))
            found[-1][a, b] = found[-1][b, a] = 1.0
    return np.array(found)
