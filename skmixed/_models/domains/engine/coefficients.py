"""Update the slope variances with the coefficients integrated out, then draw the coefficients."""

import math
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.elimination import copy_system, draw_eliminated, eliminate, log_pivots
from skmixed._engine.jit import inner
from skmixed._engine.priors import PriorTable, log_prior_variance
from skmixed._models.domains.engine import slicing
from skmixed._models.domains.engine.layout import ParameterLayout

# Slope variances are informed by a handful of slopes, so their logarithms range widely.
_SLICE_WIDTH = 4.0
# A literal 0 would compile each callee a second time.
_ORIGIN: Any = np.int64(0)


class CoefficientSpace(NamedTuple):
    """Workspace of this module's kernels."""

    system: Floats  # the coefficients' precision and linear term
    grouped: Floats  # K summed over groups of outcomes, in rows and columns
    linear: Floats  # (P, groups)
    expanded: Floats  # the likelihood of shrunk predictors' (bO, m)
    factor: Floats
    small: Floats  # the system of one predictor's m
    values: Floats
    slice_state: slicing.Slice


def coefficient_space(layout: ParameterLayout) -> CoefficientSpace:
    """Allocate one chain's workspace."""
    n_groups, n_upper = layout.groupings.max() + 1, len(layout.upper)
    n_expanded = layout.n_shrunk * (len(layout.domain) + n_upper) + 1
    return CoefficientSpace(
        system=np.zeros((len(layout.group) + 1,) * 2),
        grouped=np.zeros((n_groups, n_groups)),
        linear=np.zeros((len(layout.position), n_groups)),
        expanded=np.zeros((n_expanded, n_expanded)),
        factor=np.zeros((n_expanded, n_expanded)),
        small=np.zeros((n_upper + 1, n_upper + 1)),
        values=np.zeros(n_expanded),
        slice_state=slicing.Slice.new(),
    )


@inner
def begin_system(system: Floats, n_free: int, means: Floats, precisions: Floats) -> None:
    """Set the coefficients' system to their priors."""
    n = len(system) - 1
    for i in range(n + 1):
        for j in range(n + 1):
            system[i, j] = 0.0
    for i in range(n_free):
        system[i, i], system[i, n] = precisions[i], precisions[i] * means[i]


@inner
def add_pattern(
    layout: ParameterLayout, precision: Floats, products: Floats, space: CoefficientSpace
) -> None:
    """Add T'(K kron F'F)T and T' vec(F'Y K), where K = V^-1 and vec(B) = T coefficients."""
    system, grouped, linear = space.system, space.grouped, space.linear
    groupings, predictor, group = layout.groupings, layout.predictor, layout.group
    n_predictors, n_outcomes = layout.position.shape
    n, n_groups = len(group), len(grouped)
    for g in range(n_groups):
        for h in range(n_groups):
            grouped[g, h] = 0.0
    for u in range(len(groupings)):
        for j in range(n_outcomes):
            target = grouped[groupings[u, j]]
            for m in range(n_outcomes):
                target[m] += precision[j, m]
    for u in range(1, len(groupings)):
        for j in range(n_outcomes):
            for g in range(n_groups):
                grouped[g, groupings[u, j]] += grouped[g, j]
    for k in range(n_predictors):
        cross = products[k, n_predictors:]
        for g in range(n_groups):
            total = 0.0
            for j in range(n_outcomes):
                total += cross[j] * grouped[g, j]
            linear[k, g] = total
    for a in range(n):
        row, by_predictor, by_group = system[a], products[predictor[a]], grouped[group[a]]
        for b in range(np.uint64(a), np.uint64(n)):
            row[b] += by_predictor[np.uint64(predictor[b])] * by_group[np.uint64(group[b])]
        row[n] += linear[predictor[a], group[a]]


@inner
def _expand(
    layout: ParameterLayout, first: int, count: int, coefficients: Floats, space: CoefficientSpace
) -> None:
    """Rewrite the likelihood of `count` shrunk predictors' slopes in terms of each one's (bO, m).

    The other shrunk predictors' slopes are held at their current values.
    """
    system, out, upper = space.system, space.expanded, layout.upper
    n_upper, n_outcomes = upper.shape
    width, n = n_outcomes + n_upper, len(coefficients)
    begin = layout.n_free + first * n_outcomes
    end, size = begin + count * n_outcomes, count * width
    for k in range(count):
        for j in range(n_outcomes):
            a, row = begin + k * n_outcomes + j, out[k * width + j]
            for other in range(count):
                for m in range(n_outcomes):
                    b = begin + other * n_outcomes + m
                    row[other * width + m] = system[min(a, b), max(a, b)]
                for u in range(n_upper):
                    total = 0.0
                    for m in range(n_outcomes):
                        total += upper[u, m] * row[other * width + m]
                    row[other * width + n_outcomes + u] = total
            row[size] = system[a, n]
            for b in range(layout.n_free, n):
                if not begin <= b < end:
                    row[size] -= system[min(a, b), max(a, b)] * coefficients[b]
        for u in range(n_upper):
            row = out[k * width + n_outcomes + u]
            for b in range(size + 1):
                row[b] = 0.0
            for j in range(n_outcomes):
                if upper[u, j] != 0.0:
                    for b in range(size + 1):
                        row[b] += out[k * width + j, b]
    out[size, size] = 0.0


@inner
def _add_upper_priors(
    a: Floats, first: int, n: int, n_pooled: int, vd: float, means: Floats, precisions: Floats
) -> None:
    """Add the priors of one predictor's m, which begins at `first` in a system of size n."""
    for u in range(len(means)):
        if u < n_pooled:
            a[first + u, first + u] += 1.0 / vd
        else:
            a[first + u, first + u] += precisions[u]
            a[first + u, n] += precisions[u] * means[u]


@inner
def _update_slope_variances(
    layout: ParameterLayout,
    variances: Floats,
    means: Floats,
    precisions: Floats,
    table: PriorTable,
    rows: Ints,
    backward: bool,
    space: CoefficientSpace,
    rng: np.random.Generator,
) -> None:
    """Slice-sample one predictor's vO, then its vD, with bO and m integrated out."""
    factor, small, state = space.factor, space.small, space.slice_state
    n_upper, n_outcomes = layout.upper.shape
    size, outcome_part, stale = n_outcomes + n_upper, 0.0, True
    for step in range(2):
        which = step if backward else 1 - step
        if rows[which] < 0:
            continue
        slicing.begin(state, variances[which], _SLICE_WIDTH)
        while True:
            variances[which] = slicing.trial(state)
            vd, vo = variances[0], variances[1]
            # Integrating bO out does not involve vD, whose update reuses the last result.
            if which == 1 or stale:
                stale = False
                copy_system(space.expanded, _ORIGIN, factor, size)
                for j in range(n_outcomes):
                    factor[j, j] += 1.0 / vo
                eliminate(factor, n_outcomes, size)
                outcome_part = -log_pivots(factor, n_outcomes) - 0.5 * n_outcomes * math.log(vo)
            copy_system(factor, n_outcomes, small, n_upper)
            _add_upper_priors(small, _ORIGIN, n_upper, layout.n_pooled, vd, means, precisions)
            eliminate(small, n_upper, n_upper)
            density = outcome_part - log_pivots(small, n_upper)
            density -= 0.5 * float(small[n_upper, n_upper])
            if which == 0:
                density -= 0.5 * layout.n_pooled * math.log(vd)
            density += log_prior_variance(table, rows[which], variances[which])
            if slicing.finished(state, density, rng):
                break


@inner
def update_coefficients(
    layout: ParameterLayout,
    coefficients: Floats,
    uppers: Floats,
    variances: Floats,
    means: Floats,
    precisions: Floats,
    table: PriorTable,
    rows: Ints,
    backward: bool,
    space: CoefficientSpace,
    rng: np.random.Generator,
) -> bool:
    """Update the slope variances and every coefficient, given the system of all the patterns.

    `means` and `precisions` follow the order of a draw. Returns False if the system is singular.
    With `backward` the steps come in the opposite order, which reverses the update in time.
    """
    n_upper, n_outcomes = layout.upper.shape
    n, width, n_shrunk = len(coefficients), n_outcomes + n_upper, layout.n_shrunk
    factor, values = space.factor, space.values
    if not eliminate(space.system, layout.n_free, n):
        return False
    # Each shrunk predictor in turn, then all at once: their slopes may be strongly correlated.
    n_steps = n_shrunk + (n_shrunk > 1)
    for turn in range(n_steps):
        step = n_steps - 1 - turn if backward else turn
        first, count = (step, 1) if step < n_shrunk else (0, n_shrunk)
        size = count * width
        _expand(layout, first, count, coefficients, space)
        if count == 1:
            own, pair = slice(n + step * n_upper, n + (step + 1) * n_upper), 2 * step
            _update_slope_variances(
                layout,
                variances[pair:],
                means[own],
                precisions[own],
                table,
                rows[pair:],
                backward,
                space,
                rng,
            )
        copy_system(space.expanded, _ORIGIN, factor, size)
        for k in range(first, first + count):
            offset, own = (k - first) * width, slice(n + k * n_upper, n + (k + 1) * n_upper)
            for j in range(offset, offset + n_outcomes):
                factor[j, j] += 1.0 / variances[2 * k + 1]
            vd, offset = variances[2 * k], offset + n_outcomes
            _add_upper_priors(
                factor, offset, size, layout.n_pooled, vd, means[own], precisions[own]
            )
        if not eliminate(factor, size, size):
            return False
        draw_eliminated(factor, size, size, values, rng)
        for k in range(first, first + count):
            drawn = values[(k - first) * width :]
            for u in range(n_upper):
                uppers[k * n_upper + u] = drawn[n_outcomes + u]
            for j in range(n_outcomes):
                slope = drawn[j]
                for u in range(n_upper):
                    slope += layout.upper[u, j] * drawn[n_outcomes + u]
                coefficients[layout.n_free + k * n_outcomes + j] = slope
    draw_eliminated(space.system, layout.n_free, n, coefficients, rng)
    return True
