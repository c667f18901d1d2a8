"""The unconstrained coordinates x in which covariances and dispersions are sampled.

Each block is given row by row: a term's log sd, then the atanh of its partial correlations with
the terms before it. The log dispersions come last. Near a zero variance the correlations then
return to their prior instead of forming a funnel, as Cholesky entries would.

Each sd of a structured block counts as a block of one term. The structures' own parameters follow
the blocks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, block_slices, floats, ints
from skmixed._engine.columns import cholesky_of_root
from skmixed._engine.jit import inner, kernel
from skmixed._engine.priors import PriorTable, log_prior, log_prior_variance
from skmixed._models.mixed.engine.sampling.structured import correlate, structure_row
from skmixed._models.mixed.engine.standardise import Standardised


class Space(NamedTuple):
    """What x means.

    Each row of `blocks` is a block's first term, size and row in the prior table; each row of
    `dispersions` an outcome and its row in the table; each row of `structures` is a
    `structure_row`. `to_data` and `units` lead from the standardised scale to the one on which the
    priors are stated.
    """

    blocks: Ints
    structures: Ints
    dispersions: Ints
    to_data: Floats
    units: Floats
    priors: PriorTable


def make_space(
    scaled: Standardised,
    members: Sequence[int],
    dispersed: Ints,
    priors: PriorTable,
    width: int = 0,
) -> Space:
    """Lay out the blocks of the factors `members`, and the dispersions of `dispersed`.

    `width` is that of the root, if it has further terms.
    """
    factors = scaled.problem.factors
    first_row = np.cumsum([0, *(len(factor.prior_slices) for factor in factors)])
    n_terms = sum(factors[f].size for f in members)
    to_data, blocks, structures, term = np.zeros((n_terms, n_terms)), [], [], 0
    for f in members:
        to_data[term : term + factors[f].size, term : term + factors[f].size] = scaled.maps[f]
        for b, at in enumerate(factors[f].prior_slices):
            blocks.append((term + at.start, at.stop - at.start, first_row[f] + b))
        for own in factors[f].structured:
            first = term + own.terms.start
            structures.append(structure_row(own, first, width or n_terms + 1, priors))
        term += factors[f].size
    dispersions = [(j, first_row[-1] + d) for d, j in enumerate(dispersed)]
    return Space(
        ints(blocks).reshape(-1, 3),
        ints(structures).reshape(-1, 7),
        ints(dispersions).reshape(-1, 2),
        to_data,
        floats(scaled.dispersion_units),
        priors,
    )


def dimension(space: Space) -> int:
    """Return the length of x."""
    sizes = space.blocks[:, 1]
    return int((sizes * (sizes + 1) // 2).sum() + space.structures[:, 1].sum()) + len(
        space.dispersions
    )


def block_coordinates(space: Space) -> list[slice]:
    """Return each block's stretch of x."""
    return list(block_slices([k * (k + 1) // 2 for k in space.blocks[:, 1]]))


def row_places(space: Space) -> Ints:
    """Return the blocks' coordinates' places in their rows: 0 for a log sd, j for a correlation."""
    return ints([j for k in space.blocks[:, 1] for i in range(k) for j in range(i + 1)])


def sd_coordinates(space: Space) -> dict[int, int]:
    """Return the place in x of the log sd of each term that has one to itself."""
    # Within a block, term i's log sd follows i sds and their correlations.
    found = {
        int(first) + i: span.start + i * (i + 1) // 2
        for span, (first, k, _) in zip(block_coordinates(space), space.blocks, strict=True)
        for i in range(k)
    }
    shared = {first for first, last in space.structures[:, 2:4] if last not in found}
    return {term: at for term, at in found.items() if term not in shared}


def pack(roots: Floats) -> Floats:
    """Return one block's coordinates for each of a stack of square roots of its covariance."""
    if roots.shape[1:] == (1, 1):
        return np.log(np.maximum(np.abs(roots[:, 0]), 1e-150))
    lower, columns = cholesky_of_root(roots), []
    for i in range(lower.shape[1]):
        remaining = np.sqrt(np.cumsum(lower[:, i, i::-1] ** 2, axis=1))[:, ::-1]
        remaining = np.maximum(remaining, 1e-150)
        columns += [np.log(remaining[:, :1]), np.arcsinh(lower[:, i, :i] / remaining[:, 1:])]
    return np.hstack(columns)


@inner
def _triangulate(root: Floats, k: int) -> None:
    """Rotate any square root of a matrix into its Cholesky factor, without forming the matrix."""
    for i in range(k):
        for j in range(i + 1, k):
            if root[i, j] != 0.0:
                length = math.sqrt(root[i, i] * root[i, i] + root[i, j] * root[i, j])
                cos, sin = root[i, i] / length, root[i, j] / length
                for r in range(i, k):
                    left, right = root[r, i], root[r, j]
                    root[r, i] = cos * left + sin * right
                    root[r, j] = cos * right - sin * left
                root[i, j] = 0.0
        if root[i, i] < 0.0:
            for r in range(i, k):
                root[r, i] = -root[r, i]


@inner
def _log_block_prior(space: Space, b: int, root: Floats, work: Floats) -> float:
    first, k = space.blocks[b, 0], space.blocks[b, 1]
    for i in range(k):
        for j in range(k):
            total = 0.0
            for c in range(j, k):
                total += space.to_data[first + i, first + c] * root[first + c, first + j]
            work[i, j] = total
    _triangulate(work, k)
    return log_prior(space.priors, space.blocks[b, 2], work)


@inner
def unpack(space: Space, x: Floats, root: Floats, phi: Floats, work: Floats) -> float:
    """Write Lambda and the dispersions that x stands for; return x's log prior density."""
    total, at = 0.0, 0
    for b in range(len(space.blocks)):
        first, k = space.blocks[b, 0], space.blocks[b, 1]
        for i in range(k):
            total += (k + 1) * x[at]
            remaining = math.exp(x[at])
            for j in range(i):
                z = x[at + 1 + j]
                sech = 1.0 / math.cosh(z)
                root[first + i, first + j] = remaining * math.tanh(z)
                remaining *= sech
                total += (k - j) * math.log(sech)
            root[first + i, first + i] = remaining
            at += i + 1
        total += _log_block_prior(space, b, root, work)
    for b in range(len(space.structures)):
        total += correlate(space.structures[b], x, np.int64(at), root)
        at += space.structures[b, 1]
    for d in range(len(space.dispersions)):
        j, row = space.dispersions[d, 0], space.dispersions[d, 1]
        phi[j] = math.exp(x[at + d])
        total += x[at + d] + log_prior_variance(space.priors, row, phi[j] * space.units[j])
    return total


@kernel
def unpack_rows(
    space: Space, xs: Floats, roots: Floats, phis: Floats, work: Floats, out: Floats
) -> None:
    """Apply `unpack` to each row of `xs`."""
    for i in range(len(xs)):
        out[i] = unpack(space, xs[i], roots[i], phis[i], work)


def unpack_all(space: Space, xs: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the roots, dispersions and log priors of many points; `phi` fills in the others."""
    n_terms = len(space.to_data)
    roots = np.eye(n_terms + 1)[None].repeat(len(xs), axis=0)
    phis, out = phi[None].repeat(len(xs), axis=0), np.empty(len(xs))
    unpack_rows(space, floats(xs), roots, phis, np.empty((n_terms, n_terms)), out)
    space.priors.check()
    return roots, phis, out
