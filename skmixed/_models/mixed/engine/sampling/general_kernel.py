"""Exact transitions for any family.

A frozen Gaussian *working model* stands in for the rows' likelihood. Given x it has a mean and a
Cholesky factor L, and the chain writes (v, beta) = mean(x) + L(x)'^-1 u. Were the working model
exact, u would be standard normal and independent of x. So u moves by Hamiltonian steps that follow
that normal exactly and correct for the rest (split HMC; Shahbaba et al. 2014), and x moves at fixed
u, carrying every effect along. The true likelihood accepts both: the working model only sets the
pace. Where small groups' effects are far from normal, u is first warped, as `warp_kernel` says.

A level whose responses are all 0, or all successes, bounds its effect on one side only, and the
effect then grows with the sd in a way that no fixed Gaussian describes. Where such levels are
common, a third move stretches an sd together with their effects, and half the time with the
coefficients too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.families import CROSS, CURVATURE, SCORE, row_terms
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.linalg.rows import RowDesign, expand, project
from skmixed._models.mixed.engine.linalg.steps import (
    apply_root,
    backward,
    factorise,
    forward,
    undo_backward,
)
from skmixed._models.mixed.engine.sampling.coordinates import Space, unpack
from skmixed._models.mixed.engine.sampling.record import Record, write
from skmixed._models.mixed.engine.sampling.walker import Walker, decide, propose
from skmixed._models.mixed.engine.sampling.warp_kernel import (
    Warp,
    apply_warp,
    pull_back,
    set_shape,
    undo_warp,
)

# After the rows of `row_terms`.
ETA = -1

QUARTER_TURN = math.pi / 2
_MAX_LEAPS = 60
_TARGET_ACCEPTANCE = 0.85
# A path a little beyond a quarter turn, like a fresh x that recoils, leaves successive draws
# negatively correlated, and their squares hardly correlated.
_SHORTEST, _LONGEST, _RECOIL = 1.1 * QUARTER_TURN, 1.4 * QUARTER_TURN, 0.4
# The share of transitions that end with a second path, of short leaps.
_SHORT_SHARE = 0.1


class OutcomeRows(Fields):
    """An outcome's family, as the addresses of two loops, and its rows of `Responses`.

    An outcome whose likelihood scales with its dispersion has a `part` of the working model to
    itself, to be divided by that dispersion. The others share part 0. Its loop reads `n_read` rows
    from `start`, and predictors up to `end`. A further predictor's own entry reads none.

    Where the dispersion trades off against a further predictor, as a t's scale does against nu, row
    `shear` of `General.rights` is added for each unit of its logarithm.
    """

    terms: int
    constant: int
    start: int
    stop: int
    n_read: int
    end: int
    distinct_start: int
    distinct_stop: int
    part: int
    shear: int


class Responses(NamedTuple):
    """The rows' y, size and weight; and the same for their distinct values, with summed weights.

    `outcomes` is a table of `OutcomeRows`.
    """

    outcomes: Any
    data: Floats
    distinct: Floats


class Stretch(Fields):
    """An sd that has a move of its own."""

    coordinate: int  # in x
    term: int
    n_held: int  # its levels that are not one-sided
    share: float  # the chance that each of its two moves is made


class Stretches(NamedTuple):
    """A table of `Stretch`, and for each a row that marks the held levels' effects in a vector."""

    moves: Any
    held: Bools
    work: Floats


class Vectors(NamedTuple):
    """One chain's vectors, each laid out as (b, beta).

    `half`, the working model's L^-1 right, has a row for each of the walker's sides. `spherical`
    and `effects` have a row for the current draw and a spare one.
    """

    half: Floats
    spherical: Floats
    effects: Floats
    u: Floats
    new_u: Floats
    momentum: Floats
    force: Floats
    work: Floats


class LeapState(Fields):
    """Where the effects stand, and what tunes their Hamiltonian moves."""

    now: int  # the current draw's row in `Vectors` and in `General.terms`
    log_joint: float
    log_jacobian: float  # the warp's part of `log_joint`
    new_jacobian: float  # the same in the spare buffers
    leap: float
    leaps_tuned: float
    n_averaged: float


class General(NamedTuple):
    """The working model, with one chain's state and workspace.

    `parts` and `rights` hold each part's cross-products and right-hand side; `flat` is the storage
    of `products`, their sum. `averages` sums the curvature, score and eta of the warm-up draws,
    and then any cross curvature.
    """

    pattern: Pattern
    rows: RowDesign
    responses: Responses
    prior: Floats
    parts: Floats
    rights: Floats
    flat: Floats
    products: Blocks
    factors: tuple[Blocks, Blocks]
    offset: Floats
    vectors: Vectors
    terms: Floats
    averages: Floats
    log_dets: Floats
    warp: Warp
    state: LeapState


@inner
def _refactor(model: General, side: int, root: Floats, phi: Floats) -> float:
    """Factor the working model at a side's x; return the terms of the log density free of u."""
    s, (outcomes, _, distinct) = model.pattern, model.responses
    right, half, flat = model.vectors.work, model.vectors.half[side], model.flat
    for i in range(len(right)):
        right[i] = model.rights[0, i]
    for i in range(len(flat) if len(model.parts) > 1 else 0):
        flat[i] = model.parts[0, i]
    total = 0.0
    for j in range(len(outcomes)):
        part, scale = outcomes[j].part, 1.0 / phi[j]
        if part:
            for i in range(len(right)):
                right[i] += scale * model.rights[part, i]
            for i in range(len(flat)):
                flat[i] += scale * model.parts[part, i]
        if outcomes[j].shear:
            shift = math.log(phi[j])
            for i in range(len(right)):
                right[i] += shift * model.rights[outcomes[j].shear, i]
        low, high = outcomes[j].distinct_start, outcomes[j].distinct_stop
        if high > low:
            y, size, weight = distinct[0][low:high], distinct[1][low:high], distinct[2][low:high]
            scratch = model.terms[1 - model.state.now]
            total += row_terms(outcomes[j].constant, phi[j], y, size, weight, y, scratch, low * 0)
    logdet = factorise(
        s, model.products, root, model.prior, 1.0, model.factors[side], np.bool_(True)
    )
    apply_root(s, root, right, np.bool_(True), half)
    for j in range(s.p):
        half[len(half) - s.p + j] += model.prior[s.p, j]
    forward(s, model.factors[side], half)
    model.log_dets[side] = logdet
    return total - 0.5 * logdet


@inner
def _locate(model: General, side: int, root: Floats, phi: Floats, u: Floats) -> float:
    """Turn u into effects, in the spare buffers; return their log density in u."""
    s, spare = model.pattern, 1 - model.state.now
    v, b = model.vectors.spherical[spare], model.vectors.effects[spare]
    for i in range(len(v)):
        v[i] = u[i]
    total = model.state.new_jacobian = apply_warp(model.warp.shapes[side], v)
    for i in range(len(v)):
        v[i] += model.vectors.half[side, i]
    backward(s, model.factors[side], v)
    apply_root(s, root, v, np.bool_(False), b)
    terms, (outcomes, data, _) = model.terms[spare], model.responses
    expand(model.rows, b, model.offset, terms[ETA])
    q = len(v) - s.p
    for j in range(len(outcomes)):
        low, high = outcomes[j].start, outcomes[j].start + outcomes[j].n_read
        y, size, weight = data[0][low:high], data[1][low:high], data[2][low:high]
        address, eta = outcomes[j].terms, terms[ETA][low : outcomes[j].end]
        total += row_terms(address, phi[j], y, size, weight, eta, terms, low)
    for i in range(q):
        total -= 0.5 * v[i] * v[i]
    for i in range(s.p):
        pull = model.prior[s.p, i]
        for j in range(s.p):
            pull -= 0.5 * model.prior[i, j] * v[q + j]
        total += pull * v[q + i]
    return total


@inner
def _kick(model: General, side: int, root: Floats, at: int, time: float) -> None:
    """Push the momentum by the gradient of what the standard normal leaves unexplained."""
    s, vectors = model.pattern, model.vectors
    v, force = vectors.spherical[at], vectors.force
    project(model.rows, model.terms[at, SCORE], vectors.work)
    apply_root(s, root, vectors.work, np.bool_(True), force)
    q = len(v) - s.p
    for i in range(q):
        force[i] -= v[i]
    for i in range(s.p):
        pull = model.prior[s.p, i]
        for j in range(s.p):
            pull -= model.prior[i, j] * v[q + j]
        force[q + i] += pull
    forward(s, model.factors[side], force)
    pull_back(model.warp.shapes[side], vectors.new_u, force)
    for i in range(len(v)):
        vectors.momentum[i] += time * (force[i] + vectors.new_u[i])


@inner
def _move_effects(
    model: General, walker: Walker, is_short: bool, tuning: bool, rng: np.random.Generator
) -> None:
    """Make one Hamiltonian move on u."""
    state, side = model.state, walker.state.side
    root, phi = walker.roots[side], walker.phis[side]
    u, momentum, now = model.vectors.new_u, model.vectors.momentum, state.now
    longest = state.leap * (0.3 if is_short else 1.0)
    duration = (_SHORTEST + (_LONGEST - _SHORTEST) * rng.random()) * (0.3 if is_short else 1.0)
    # Stopping a little short is better than paying for one more leap.
    leaps = min(math.ceil(duration / longest - 0.25), _MAX_LEAPS)
    leap = min(duration / leaps, longest)
    cos, sin = math.cos(leap), math.sin(leap)
    gain, log_joint = -state.log_joint, 0.0
    for i in range(len(u)):
        u[i], momentum[i] = model.vectors.u[i], rng.standard_normal()
        gain += 0.5 * momentum[i] * momentum[i]
    for step in range(leaps + 1):
        if step:
            for i in range(len(u)):
                u[i], momentum[i] = cos * u[i] + sin * momentum[i], cos * momentum[i] - sin * u[i]
            log_joint = _locate(model, side, root, phi, u)
            if not abs(log_joint) < math.inf:
                break
        time = leap if 0 < step < leaps else 0.5 * leap
        _kick(model, side, root, 1 - now if step else now, time)
    gain += log_joint
    for i in range(len(u)):
        gain -= 0.5 * momentum[i] * momentum[i]
    chance = math.exp(min(gain, 0.0)) if abs(gain) < math.inf else 0.0
    if tuning and not is_short:
        state.leaps_tuned += 1.0
        # Leaving the link's range is no sign of a bad leap, unless it happens most of the time.
        sign = chance if log_joint > -math.inf else 0.6
        change = (sign - _TARGET_ACCEPTANCE) / math.sqrt(4.0 + state.leaps_tuned)
        state.leap = min(max(state.leap * math.exp(change), 1e-4), 1.5 * QUARTER_TURN)
    if rng.random() < chance:
        walker.state.log_target += log_joint - state.log_joint
        state.log_joint, state.now = log_joint, 1 - now
        state.log_jacobian = state.new_jacobian
        for i in range(len(u)):
            model.vectors.u[i] = u[i]


@inner
def _stretch(
    s: Pattern, stretches: Stretches, which: int, root: Floats, c: float, v: Floats, out: Floats
) -> None:
    """Set `out` to the v that keeps the held effects as they are when their sd grows by c."""
    j, work = stretches.moves[which].term, stretches.work
    # The identity plus (1/c - 1) times column j of Lambda^-1 times row j of Lambda.
    spare = len(root) - 1
    for a in range(len(root)):
        total = 1.0 / c - 1.0 if a == j else 0.0
        for b in range(j, a):
            total -= root[a, b] * work[b, spare]
        work[a, spare] = total / root[a, a]
        for b in range(spare):
            work[a, b] = (a == b) + work[a, spare] * root[j, b]
    apply_root(s, work, v, np.bool_(False), out)
    for i in range(len(v)):
        out[i] = out[i] if stretches.held[which, i] else v[i]


@kernel
def advance(
    model: General,
    stretches: Stretches,
    space: Space,
    walker: Walker,
    record: Record,
    thin: int,
    tuning: bool,
    n_moves: int,
    rng: np.random.Generator,
) -> None:
    """Fill the record. A transition makes `n_moves` on x, then stretches, then moves u.

    Only where x's map has proved good are there no more moves than dimensions. The last recoils.
    """
    s, state, u = model.pattern, model.state, model.vectors.new_u
    for row in range(len(record.out)):
        for _ in range(thin):
            for move in range(-int(walker.state.stale) - n_moves, 2 * len(stretches.moves)):
                if move >= 0 and rng.random() > stretches.moves[move // 2].share:
                    continue
                walker.state.recoil = _RECOIL if move == -1 and n_moves <= len(walker.x) else 0.0
                only = stretches.moves[move // 2].coordinate if move >= 0 else -1
                propose(walker, only, rng)
                side, log_joint = 1 - walker.state.side, -math.inf
                x, v = walker.new_x, model.vectors.spherical[state.now]
                root, phi = walker.roots[side], walker.phis[side]
                value = unpack(space, x, root, phi, walker.work)
                if value > -math.inf:
                    value += _refactor(model, side, root, phi)
                    set_shape(model.warp, side, x)
                    # After a stretch, or a change of working model, u must be found from v.
                    from_v = move >= 0 or walker.state.stale
                    for i in range(len(u)):
                        u[i] = v[i] if from_v else model.vectors.u[i]
                    if move >= 0:
                        growth = x[only] - walker.x[only]
                        c, n_grown = math.exp(growth), s.p * (move % 2)
                        _stretch(s, stretches, move // 2, walker.roots[1 - side], c, v, u)
                        for i in range(len(u) - n_grown, len(u)):
                            u[i] *= c
                        n_held, dets = stretches.moves[move // 2].n_held, model.log_dets
                        walker.state.log_ratio += (n_grown - n_held) * growth
                        walker.state.log_ratio += (dets[side] - dets[1 - side]) / 2
                    if from_v:
                        undo_backward(s, model.factors[side], u)
                        for i in range(len(u)):
                            u[i] -= model.vectors.half[side, i]
                        undo_warp(model.warp.shapes[side], u)
                    log_joint = _locate(model, side, root, phi, u)
                    if move >= 0:
                        walker.state.log_ratio += state.log_jacobian - state.new_jacobian
                if decide(walker, value + log_joint, tuning, rng):
                    state.log_joint, state.now = log_joint, 1 - state.now
                    state.log_jacobian = state.new_jacobian
                    for i in range(len(u)):
                        model.vectors.u[i] = u[i]
            # Now and then, short leaps get a chain away from a steep wall.
            for extra in range(1 + (rng.random() < _SHORT_SHARE)):
                _move_effects(model, walker, extra > 0, tuning, rng)
        now, outcomes = state.now, model.responses.outcomes
        write(record, row, walker.x, model.vectors.effects[now])
        if tuning:
            state.n_averaged += 1.0
            for j in range(len(outcomes)):
                scale = walker.phis[walker.state.side, j] if outcomes[j].part else 1.0
                for i in range(outcomes[j].start, outcomes[j].stop):
                    model.averages[0, i] += scale * model.terms[now, CURVATURE, i]
                    model.averages[1, i] += scale * model.terms[now, SCORE, i]
                    model.averages[2, i] += model.terms[now, ETA, i]
            for r in range(CROSS, len(model.averages)):
                for i in range(len(model.offset)):
                    model.averages[r, i] += model.terms[now, r, i]
