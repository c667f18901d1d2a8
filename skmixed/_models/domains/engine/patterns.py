"""The data as cross-products, one set for each pattern of missing outcomes.

Missing cells leave the likelihood by splitting the persons into patterns, and then a sweep never
visits a row. Scattered cells would make nearly as many patterns as persons, so those are drawn from
their conditional normal instead. Both ways are exact; `summarise` picks the cheapest mixture.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints, floats, ints
from skmixed._engine.jit import inner

_MAX_PATTERNS = 256
_MAX_PATTERN_VALUES = 2_000_000
_MAX_PASSES = 4
_BLOCK_ROWS = 64


class Patterns(NamedTuple):
    """Cross-products of the rows z = (F, y), with zeros for missing cells.

    The rows with cells to draw are kept, in blocks whose rows lack equally many cells.
    """

    counts: Floats  # (patterns,)
    present: Floats  # (patterns, J): 1 where observed or drawn, else 0
    products: Floats  # (patterns, P + J, P + J)
    rows: Floats  # (rows with cells to draw, P + J)
    first_block: Ints  # (patterns + 1,)
    first_row: Ints  # (blocks + 1,)
    first_cell: Ints  # (blocks + 1,)
    cells: Ints  # the outcomes to draw, row by row
    n_passes: int  # parameter updates after each drawing of the cells


def arrange(missing: Bools, split_on: Bools | None) -> tuple[Bools, Ints, Ints, Ints]:
    """Return the split, an example of each pattern, each row's pattern, and the rows to keep."""
    if split_on is None:
        split_on = _cheapest_split(missing)
    examples, pattern = _distinct_rows(missing & split_on)
    n_drawn = (missing & ~split_on).sum(axis=1)
    rows = np.flatnonzero(n_drawn)
    return split_on, examples, pattern, rows[np.lexsort((n_drawn[rows], pattern[rows]))]


def summarise(predictors: Floats, y: Floats, split_on: Bools | None = None) -> Patterns:
    """Reduce the data. Outcomes in `split_on` define the patterns; other cells are drawn."""
    missing = np.isnan(y)
    split_on, examples, pattern, rows = arrange(missing, split_on)
    z = np.hstack([predictors, y])
    z[:, predictors.shape[1] :][missing] = 0.0
    products = np.empty((len(examples), z.shape[1], z.shape[1]))
    for p in range(len(examples)):
        members = z if len(examples) == 1 else z[pattern == p]
        products[p] = members.T @ members

    drawn = missing & ~split_on
    n_drawn = drawn.sum(axis=1)
    kind = (pattern * y.shape[1] + n_drawn)[rows]
    starts = np.flatnonzero((np.arange(len(rows)) - np.searchsorted(kind, kind)) % _BLOCK_ROWS == 0)
    first_row = np.append(starts, len(rows))
    return Patterns(
        counts=floats(np.bincount(pattern)),
        present=floats(~(missing[examples] & split_on)),
        products=products,
        rows=floats(z[rows]),
        first_block=ints(np.searchsorted(pattern[rows[starts]], np.arange(len(examples) + 1))),
        first_row=ints(first_row),
        first_cell=ints(np.append(0, np.cumsum(n_drawn[rows]))[first_row]),
        cells=ints(np.nonzero(drawn[rows])[1]),
        n_passes=plan_sweep(y.shape[1], len(examples), n_drawn.sum())[0],
    )


def canonical_order(predictors: Floats, y: Floats) -> Ints:
    """Order the rows by their values, so that shuffling them does not change the draws."""
    weights = np.cos(np.arange(predictors.shape[1] + y.shape[1]))
    keys = predictors @ weights[y.shape[1] :] + np.nan_to_num(y, nan=np.pi) @ weights[: y.shape[1]]
    return np.argsort(keys)


def _distinct_rows(flags: Bools) -> tuple[Ints, Ints]:
    """Return one example of each distinct row, and each row's kind."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, examples, kind = np.unique(keys, return_index=True, return_inverse=True)
    return examples, kind


def plan_sweep(n_outcomes: int, n_patterns: int, n_cells: int) -> tuple[int, int]:
    """Return a sweep's passes over the parameters, and its rough cost counted in drawn cells.

    Where drawing the cells dominates, more passes improve the mixing at little cost.
    """
    each = (60 + 2 * n_outcomes**2 // 3) * (3 + n_patterns)
    n_passes = int(min(max(n_cells // (2 * each), 1), _MAX_PASSES))
    return n_passes, n_passes * each + n_cells


def _cheapest_split(missing: Bools) -> Bools:
    """Split on the most often missing outcomes, as far as that lowers an effective draw's cost."""
    n, n_outcomes = missing.shape
    counts = missing.sum(axis=0)
    order = np.argsort(-counts, kind="stable")
    left = np.append(counts[order], 0)
    pattern, n_patterns, costs = np.zeros(n, dtype=np.int64), 1, []
    for k in range(n_outcomes + 1):
        # Drawing a share f of an outcome gives its parameters an autocorrelation of about f.
        sweeps = (n + left[k]) / (n - left[k])
        costs.append(sweeps * plan_sweep(n_outcomes, n_patterns, left[k:].sum())[1])
        if left[k] == 0:
            break
        pattern = 2 * pattern + missing[:, order[k]]
        renumbered = np.cumsum(np.bincount(pattern) > 0)
        pattern, n_patterns = renumbered[pattern] - 1, renumbered[-1]
        if n_patterns > min(_MAX_PATTERNS, _MAX_PATTERN_VALUES / n_outcomes**2):
            break
    return np.isin(np.arange(n_outcomes), order[: np.argmin(costs)])


class CellSpace(NamedTuple):
    """Workspace of `complete_products`."""

    weights: Floats  # (J, P + J)
    added: Floats  # (J, P + J): products of drawn cells with the rest of their rows
    among: Floats  # (J, J): and with one another
    root: Floats  # (cells, cells, rows of a block)
    values: Floats  # (cells, rows of a block)


def cell_space(data: Patterns) -> CellSpace:
    """Allocate one chain's workspace."""
    shape = data.present.shape[1], data.products.shape[1]
    most = (np.diff(data.first_cell) // np.diff(data.first_row)).max(initial=0)
    root, values = np.zeros((most, most, _BLOCK_ROWS)), np.zeros((most, _BLOCK_ROWS))
    return CellSpace(np.zeros(shape), np.zeros(shape), np.zeros((shape[0],) * 2), root, values)


@inner
def _draw_normals(root: Floats, x: Floats, size: int, count: int, rng: np.random.Generator) -> None:
    """Turn `count` precisions and linear terms, side by side on the last axis, into draws.

    Each system is tiny, so the loops vectorise across them, unlike `eliminate`'s. A singular one
    gives NaN.
    """
    for c in range(size):
        for e in range(c + 1):
            for k in range(e):
                for i in range(count):
                    root[c, e, i] -= root[c, k, i] * root[e, k, i]
            if e < c:
                for i in range(count):
                    root[c, e, i] *= root[e, e, i]
                    x[c, i] -= root[c, e, i] * x[e, i]
        # The diagonal holds the reciprocals of the Cholesky factor's.
        for i in range(count):
            root[c, c, i] = 1.0 / math.sqrt(root[c, c, i])
            x[c, i] *= root[c, c, i]
    for c in range(size - 1, -1, -1):
        for i in range(count):
            x[c, i] = (x[c, i] + rng.standard_normal()) * root[c, c, i]
        for e in range(c):
            for i in range(count):
                x[e, i] -= root[c, e, i] * x[c, i]


@inner
def complete_products(
    data: Patterns,
    p: int,
    precision: Floats,
    b: Floats,
    products: Floats,
    space: CellSpace,
    rng: np.random.Generator,
) -> None:
    """Draw pattern p's scattered cells, and write the cross-products that include them.

    With K = V^-1, the cells M of a row have precision K_MM and linear term K_M (B'F - y), where y
    has zeros at M.
    """
    weights, added, among, root, values = space
    n_predictors, n_outcomes = b.shape
    width = n_predictors + n_outcomes
    for j in range(n_outcomes):
        for k in range(n_predictors):
            total = 0.0
            for m in range(n_outcomes):
                total += precision[j, m] * b[k, m]
            weights[j, k] = total
        for m in range(n_outcomes):
            weights[j, n_predictors + m] = -precision[j, m]
            among[j, m] = 0.0
        for k in range(width):
            added[j, k] = 0.0

    for block in range(data.first_block[p], data.first_block[p + 1]):
        rows = data.rows[data.first_row[block] : data.first_row[block + 1]]
        cells = data.cells[data.first_cell[block] : data.first_cell[block + 1]]
        size = len(cells) // len(rows)
        for i in range(len(rows)):
            for c in range(size):
                own, total = np.uint64(cells[i * size + c]), 0.0
                for k in range(width):
                    total += weights[own, k] * rows[i, k]
                values[c, i] = total
                for e in range(c + 1):
                    root[c, e, i] = precision[own, np.uint64(cells[i * size + e])]
        _draw_normals(root, values, size, len(rows), rng)
        for i in range(len(rows)):
            for c in range(size):
                own, value = np.uint64(cells[i * size + c]), values[c, i]
                for k in range(width):
                    added[own, k] += value * rows[i, k]
                for e in range(c):
                    among[own, np.uint64(cells[i * size + e])] += value * values[e, i]
                among[own, own] += 0.5 * value * value  # the transpose adds the other half

    for k in range(width):
        for m in range(width):
            products[k, m] = data.products[p, k, m]
    for j in range(n_outcomes):
        for k in range(width):
            products[n_predictors + j, k] += added[j, k]
            products[k, n_predictors + j] += added[j, k]
        for m in range(n_outcomes):
            products[n_predictors + j, n_predictors + m] += among[j, m] + among[m, j]
