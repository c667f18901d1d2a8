"""One sweep over the effects b, the coefficients, and the two covariances.

A sweep costs k^2 for each level's k effects, where integrating them out costs k (k + p)^2. Plain
Gibbs moves would crawl wherever the effects pin something down. So the coefficients and the
effects' covariance each move twice, with different functions of the effects held (Yu & Meng 2011).

Arrays have a row for each outcome, term or coefficient, and a column for each row of the data, or
of a shorter design with the same cross-products. A missing cell is zero in all of them. Where
residuals are correlated, its residual is drawn.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.elimination import back_solve, draw_eliminated, eliminate
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.sampling.gibbs import covariance
from skmixed._models.mixed.engine.sampling.gibbs.covariance import Covariance
from skmixed._models.mixed.engine.sampling.gibbs.products import add, clear, combine, dot, multiply
from skmixed._models.mixed.engine.sampling.record import Record, write


class Effects(NamedTuple):
    """The effects' design. `owners` has each term's outcome, and `squares` its sum for each level.

    The levels ``order[starts[i]:starts[i + 1]]`` share the cross-products ``grams[i]``.
    """

    Z: Floats
    owners: Ints
    codes: Ints
    squares: Floats
    grams: Floats
    starts: Ints
    order: Ints


class Shift(NamedTuple):
    """A move of the coefficients, from which the effects take back what they can.

    For each (term, coefficient) of `pairs`, a unit step takes its row of `shares` from the term's
    effects. `X` is what then reaches the rows. `gram` and `share_gram` are their cross-products.
    """

    X: Floats
    gram: Floats
    pairs: Ints
    shares: Floats
    share_gram: Floats


class Coefficients(NamedTuple):
    """Each coefficient's outcome, their prior's precision above its linear term, and moves."""

    owners: Ints
    prior: Floats
    shifts: tuple[Shift, Shift]


class State(NamedTuple):
    """One chain's effects, coefficients and residuals, and its workspace.

    The first two are views of `vector`, and both covariances' `columns` of `roots`.
    """

    effects: Floats
    coef: Floats
    residuals: Floats
    vector: Floats
    roots: Floats
    weighted: Floats
    by_level: Floats
    levels: Floats
    system: Floats
    solution: Floats


@inner
def _spread(design: Effects, t: int, sign: float, values: Floats, residuals: Floats) -> None:
    """Add one term's effects to its outcome's rows, or take them away."""
    out, Z, codes = residuals[design.owners[t]], design.Z[t], design.codes
    for r in range(uint64(len(out))):
        out[r] += sign * Z[r] * values[codes[r]]


@inner
def _collect(design: Effects, t: int, weighted: Floats, out: Floats) -> None:
    """Sum a term's products with its outcome's rows, by level."""
    own, Z, codes = weighted[design.owners[t]], design.Z[t], design.codes
    for g in range(uint64(len(out))):
        out[g] = 0.0
    for r in range(uint64(len(own))):
        out[codes[r]] += Z[r] * own[r]


@inner
def _draw_effects(
    design: Effects, state: State, prior: Floats, noise: Floats, rng: np.random.Generator
) -> None:
    effects, owners, system, k = state.effects, design.owners, state.system, len(design.owners)
    x = state.solution[:k]
    for t in range(k):
        _spread(design, t, 1.0, effects[t], state.residuals)
    multiply(noise, state.residuals, state.weighted)
    for t in range(k):
        _collect(design, t, state.weighted, effects[t])
    for i in range(len(design.grams)):
        for t in range(k):
            for u in range(uint64(t), uint64(k)):
                weight = noise[uint64(owners[t]), uint64(owners[u])]
                system[t, u] = prior[t, u] + weight * design.grams[i, t, u]
        eliminate(system, k, k - 1)
        for g in design.order[design.starts[i] : design.starts[i + 1]]:
            for t in range(k):
                x[t] = effects[t, g]
            for t in range(k):
                value = x[t] / system[t, t]
                for u in range(uint64(t + 1), uint64(k)):
                    x[u] -= value * system[t, u]
                x[t] = value + rng.standard_normal()
            back_solve(system, k, k, x)
            for t in range(k):
                effects[t, g] = x[t]
    for t in range(k):
        _spread(design, t, -1.0, effects[t], state.residuals)


@inner
def _draw_coefficients(
    design: Coefficients,
    shift: Shift,
    state: State,
    prior: Floats,
    noise: Floats,
    rng: np.random.Generator,
) -> None:
    owners, system, step, pairs = design.owners, state.system, state.solution, shift.pairs
    p = len(owners)
    multiply(noise, state.residuals, state.weighted)
    for c in range(p):
        system[c, p] = design.prior[p, c] - dot(design.prior[c], state.coef)
        system[c, p] += dot(shift.X[c], state.weighted[owners[c]])
        for d in range(c, p):
            system[c, d] = design.prior[c, d] + noise[owners[c], owners[d]] * shift.gram[c, d]
    if len(pairs):
        multiply(prior, state.effects, state.by_level)
    for e in range(len(pairs)):
        t, c = pairs[e, 0], pairs[e, 1]
        system[c, p] += dot(shift.shares[e], state.by_level[t])
        for f in range(len(pairs)):
            if pairs[f, 1] >= c:
                system[c, pairs[f, 1]] += prior[t, pairs[f, 0]] * shift.share_gram[e, f]
    system[p, p] = 0.0
    eliminate(system, p, p)
    draw_eliminated(system, p, p, step, rng)
    for c in range(p):
        state.coef[c] += step[c]
        add(state.residuals[owners[c]], -step[c], shift.X[c])
    for e in range(len(pairs)):
        add(state.effects[pairs[e, 0]], -step[pairs[e, 1]], shift.shares[e])


@inner
def _move_rows(
    design: Effects, state: State, own: Covariance, noise: Floats, rng: np.random.Generator
) -> None:
    levels = state.levels
    covariance.draw_mixing(own, rng)
    multiply(own.inverse, state.effects, state.by_level)
    for t in range(len(design.owners)):
        j = design.owners[t]
        combine(noise[j], state.residuals, state.weighted[j])
        clear(levels)
        _collect(design, t, state.weighted, levels[0])
        add(levels[1], noise[j, j], design.squares[t])
        covariance.move_row(own, t, state.effects[t], state.by_level, levels, rng)
        add(state.effects[t], 1.0, levels[2])
        _spread(design, t, -1.0, levels[2], state.residuals)
    covariance.invert(own)


@kernel
def advance(
    effects: Effects,
    coefficients: Coefficients,
    missing: Ints,
    state: State,
    between: Covariance,
    within: Covariance,
    record: Record,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Fill the record, with `thin` sweeps a row. `missing` lists the cells that are drawn."""
    prior, noise, residuals = between.precision, within.precision, state.residuals
    covariance.invert(between)
    covariance.invert(within)
    for row in range(len(record.out)):
        for _ in range(thin):
            _draw_effects(effects, state, prior, noise, rng)
            for shift in coefficients.shifts:
                _draw_coefficients(coefficients, shift, state, prior, noise, rng)
            for i in range(len(missing)):
                j, r = missing[i, 0], missing[i, 1]
                pull = rng.standard_normal() * np.sqrt(noise[j, j])
                for other in range(len(noise)):
                    pull -= noise[j, other] * residuals[other, r]
                residuals[j, r] += pull / noise[j, j]
            covariance.move_centred(between, state.effects, rng)
            _move_rows(effects, state, between, noise, rng)
            covariance.move_centred(within, residuals, rng)
        write(record, row, state.roots, state.vector)
