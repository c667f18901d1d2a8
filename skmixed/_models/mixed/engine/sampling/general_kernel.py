"""Exact transitions for any family.

A frozen Gaussian *working model* stands in for the rows' likelihood. Given x it has a mean and a
Cholesky factor L, and the chain writes (v, beta) = mean(x) + L(x)'^-1 u. Were the working model
exact, u would be standard normal and independent of x. So u moves by Hamiltonian steps that follow
that normal exactly and correct for the rest (split HMC; Shahbaba et al. 2014), and x moves at fixed
u, carrying every effect along. The true likelihood accepts both: the working model only sets the
pace.

A level whose responses are all 0, or all successes, bounds its effect on one side only, and the
effect then grows with the sd in a way that no fixed Gaussian describes. Where such levels are
common, a third move stretches an sd together with their effects, and half the time with the
coefficients too.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.families import CURVATURE, SCORE, row_terms
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.linalg.cholesky import (
    apply_root,
    backward,
    factorise,
    forward,
    undo_backward,
)
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.linalg.rows import RowDesign, expand, project
from skmixed._models.mixed.engine.sampling.coordinates import Space, unpack
from skmixed._models.mixed.engine.sampling.record import Record, write
from skmixed._models.mixed.engine.sampling.walker import (
    LOG_RATIO,
    LOG_TARGET,
    NEW_X,
    SIDE,
    STALE,
    Walker,
    X,
    decide,
    propose,
)

# Rows of `General.vectors`. The first three are pairs: HALF by the walker's side, the rest by NOW.
HALF, SPHERICAL, EFFECTS, U, NEW_U, MOMENTUM, FORCE, WORK, N_VECTORS = 0, 2, 4, 6, 7, 8, 9, 10, 11
# Entries of `General.numbers`.
NOW, LOG_JOINT, LEAP, LEAPS_TUNED, N_AVERAGED, LOG_DET = range(6)
# LOG_DET is a pair, by the walker's side.
N_NUMBERS = LOG_DET + 2
# Columns of `Responses.outcomes`. The first two are the addresses of its family's loops.
TERMS, CONSTANT, START, STOP, DISTINCT_START, DISTINCT_STOP, PART = range(7)
# After the four rows of `row_terms`.
ETA = 4

QUARTER_TURN = math.pi / 2
_MAX_LEAPS = 60
_TARGET_ACCEPTANCE = 0.8


class Responses(NamedTuple):
    """The rows' y, size and weight; and the same for their distinct values, with summed weights.

    An outcome whose likelihood scales with its dispersion has a PART of the working model to
    itself, to be divided by that dispersion. The others share part 0.
    """

    outcomes: Ints
    data: Floats
    distinct: Floats


class Stretches(NamedTuple):
    """The sds that have a move of their own.

    Each row of `moves` is an sd's coordinate in x, its term, and how many of its levels are not
    one-sided. The same row of `held` marks the effects of those levels in a vector.
    """

    moves: Ints
    held: Bools
    work: Floats


class General(NamedTuple):
    """The working model, with one chain's state and workspace.

    `parts` and `rights` hold each part's cross-products and right-hand side; `flat` is the storage
    of `products`, their sum. `averages` sums the curvature, score and eta of the warm-up draws.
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
    vectors: Floats
    terms: Floats
    averages: Floats
    numbers: Floats


@inner
def _refactor(model: General, walker: Walker, side: int) -> float:
    """Factor the working model at a side's x; return the terms of the log density free of u."""
    s, root, phi = model.pattern, walker.roots[side], walker.phis[side]
    outcomes, distinct = model.responses.outcomes, model.responses.distinct
    right, half, flat = model.vectors[WORK], model.vectors[HALF + side], model.flat
    for i in range(len(right)):
        right[i] = model.rights[0, i]
    for i in range(len(flat) if len(model.parts) > 1 else 0):
        flat[i] = model.parts[0, i]
    total = 0.0
    for j in range(len(outcomes)):
        part, scale = outcomes[j, PART], 1.0 / phi[j]
        if part:
            for i in range(len(right)):
                right[i] += scale * model.rights[part, i]
            for i in range(len(flat)):
                flat[i] += scale * model.parts[part, i]
        low, high = outcomes[j, DISTINCT_START], outcomes[j, DISTINCT_STOP]
        if high > low:
            y, size, weight = distinct[0][low:high], distinct[1][low:high], distinct[2][low:high]
            scratch = model.terms[1 - int(model.numbers[NOW])]
            total += row_terms(outcomes[j, CONSTANT], phi[j], y, size, weight, y, scratch, low * 0)
    logdet = factorise(
        s, model.products, root, model.prior, 1.0, model.factors[side], np.bool_(True)
    )
    apply_root(s, root, right, np.bool_(True), half)
    for j in range(s.p):
        half[len(half) - s.p + j] += model.prior[s.p, j]
    forward(s, model.factors[side], half)
    model.numbers[LOG_DET + side] = logdet
    return total - 0.5 * logdet


@inner
def _locate(model: General, walker: Walker, side: int, u: Floats) -> float:
    """Turn u into effects, in the spare buffers; return their log prior and likelihood."""
    s, spare = model.pattern, 1 - int(model.numbers[NOW])
    v, b = model.vectors[SPHERICAL + spare], model.vectors[EFFECTS + spare]
    for i in range(len(v)):
        v[i] = model.vectors[HALF + side, i] + u[i]
    backward(s, model.factors[side], v)
    apply_root(s, walker.roots[side], v, np.bool_(False), b)
    terms, (outcomes, data, _) = model.terms[spare], model.responses
    expand(model.rows, b, model.offset, terms[ETA])
    total, q = 0.0, len(v) - s.p
    for j in range(len(outcomes)):
        low, high = outcomes[j, START], outcomes[j, STOP]
        y, size, weight = data[0][low:high], data[1][low:high], data[2][low:high]
        address, phi = outcomes[j, TERMS], walker.phis[side, j]
        total += row_terms(address, phi, y, size, weight, terms[ETA][low:high], terms, low)
    for i in range(q):
        total -= 0.5 * v[i] * v[i]
    for i in range(s.p):
        pull = model.prior[s.p, i]
        for j in range(s.p):
            pull -= 0.5 * model.prior[i, j] * v[q + j]
        total += pull * v[q + i]
    return total


@inner
def _kick(model: General, walker: Walker, side: int, at: int, time: float) -> None:
    """Push the momentum by the gradient of what the standard normal leaves unexplained."""
    s, vectors = model.pattern, model.vectors
    v, force = vectors[SPHERICAL + at], vectors[FORCE]
    project(model.rows, model.terms[at, SCORE], vectors[WORK])
    apply_root(s, walker.roots[side], vectors[WORK], np.bool_(True), force)
    q = len(v) - s.p
    for i in range(q):
        force[i] -= v[i]
    for i in range(s.p):
        pull = model.prior[s.p, i]
        for j in range(s.p):
            pull -= model.prior[i, j] * v[q + j]
        force[q + i] += pull
    forward(s, model.factors[side], force)
    for i in range(len(v)):
        vectors[MOMENTUM, i] += time * (force[i] + vectors[NEW_U, i])


@inner
def _move_effects(model: General, walker: Walker, tuning: bool, rng: np.random.Generator) -> None:
    """Make one Hamiltonian move on u."""
    numbers, side = model.numbers, int(walker.numbers[SIDE])
    u, momentum, now = model.vectors[NEW_U], model.vectors[MOMENTUM], int(numbers[NOW])
    # Now and then a short leap gets a chain away from a steep wall.
    is_short = rng.random() < 0.1
    longest = numbers[LEAP] * (0.3 if is_short else 1.0)
    duration = QUARTER_TURN * (0.85 + 0.45 * rng.random()) * (0.3 if is_short else 1.0)
    leaps = min(math.ceil(duration / longest), _MAX_LEAPS)
    leap = min(duration / leaps, longest)
    cos, sin = math.cos(leap), math.sin(leap)
    gain, log_joint = -numbers[LOG_JOINT], 0.0
    for i in range(len(u)):
        u[i], momentum[i] = model.vectors[U, i], rng.standard_normal()
        gain += 0.5 * momentum[i] * momentum[i]
    for step in range(leaps + 1):
        if step:
            for i in range(len(u)):
                u[i], momentum[i] = cos * u[i] + sin * momentum[i], cos * momentum[i] - sin * u[i]
            log_joint = _locate(model, walker, side, u)
            if not abs(log_joint) < math.inf:
                break
        time = leap if 0 < step < leaps else 0.5 * leap
        _kick(model, walker, side, 1 - now if step else now, time)
    gain += log_joint
    for i in range(len(u)):
        gain -= 0.5 * momentum[i] * momentum[i]
    chance = math.exp(min(gain, 0.0)) if abs(gain) < math.inf else 0.0
    if tuning and not is_short:
        numbers[LEAPS_TUNED] += 1.0
        # Leaving the link's range is no sign of a bad leap, unless it happens most of the time.
        sign = chance if log_joint > -math.inf else 0.6
        change = (sign - _TARGET_ACCEPTANCE) / math.sqrt(4.0 + numbers[LEAPS_TUNED])
        numbers[LEAP] = min(max(numbers[LEAP] * math.exp(change), 1e-4), 1.5 * QUARTER_TURN)
    if rng.random() < chance:
        walker.numbers[LOG_TARGET] += log_joint - numbers[LOG_JOINT]
        numbers[LOG_JOINT], numbers[NOW] = log_joint, 1 - now
        for i in range(len(u)):
            model.vectors[U, i] = u[i]


@inner
def _stretch(
    s: Pattern, stretches: Stretches, which: int, root: Floats, c: float, v: Floats, out: Floats
) -> None:
    """Set `out` to the v that keeps the held effects as they are when their sd grows by c."""
    j, work = stretches.moves[which, 1], stretches.work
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
    """Fill the record. A transition makes `n_moves` on x, two of each stretch, and one on u."""
    s, numbers, u = model.pattern, model.numbers, model.vectors[NEW_U]
    for row in range(len(record.out)):
        for _ in range(thin):
            for move in range(-int(walker.numbers[STALE]) - n_moves, 2 * len(stretches.moves)):
                only = stretches.moves[move // 2, 0] if move >= 0 else -1
                propose(walker, only, rng)
                side, log_joint = 1 - int(walker.numbers[SIDE]), -math.inf
                x, v = walker.points[NEW_X], model.vectors[SPHERICAL + int(numbers[NOW])]
                value = unpack(space, x, walker.roots[side], walker.phis[side], walker.work)
                if value > -math.inf:
                    value += _refactor(model, walker, side)
                    # After a stretch, or a change of working model, u must be found from v.
                    from_v = move >= 0 or walker.numbers[STALE] > 0.0
                    for i in range(len(u)):
                        u[i] = v[i] if from_v else model.vectors[U, i]
                    if move >= 0:
                        growth = x[only] - walker.points[X, only]
                        c, n_grown = math.exp(growth), s.p * (move % 2)
                        _stretch(s, stretches, move // 2, walker.roots[1 - side], c, v, u)
                        for i in range(len(u) - n_grown, len(u)):
                            u[i] *= c
                        walker.numbers[LOG_RATIO] += (
                            n_grown - stretches.moves[move // 2, 2]
                        ) * growth
                        walker.numbers[LOG_RATIO] += (
                            numbers[LOG_DET + side] - numbers[LOG_DET + 1 - side]
                        ) / 2
                    if from_v:
                        undo_backward(s, model.factors[side], u)
                        for i in range(len(u)):
                            u[i] -= model.vectors[HALF + side, i]
                    log_joint = _locate(model, walker, side, u)
                if decide(walker, value + log_joint, tuning, rng):
                    numbers[LOG_JOINT], numbers[NOW] = log_joint, 1.0 - numbers[NOW]
                    for i in range(len(u)):
                        model.vectors[U, i] = u[i]
            _move_effects(model, walker, tuning, rng)
        now, outcomes = int(numbers[NOW]), model.responses.outcomes
        write(record, row, walker, model.vectors[EFFECTS + now])
        if tuning:
            numbers[N_AVERAGED] += 1.0
            for j in range(len(outcomes)):
                scale = walker.phis[int(walker.numbers[SIDE]), j] if outcomes[j, PART] else 1.0
                for i in range(outcomes[j, START], outcomes[j, STOP]):
                    model.averages[0, i] += scale * model.terms[now, CURVATURE, i]
                    model.averages[1, i] += scale * model.terms[now, SCORE, i]
                    model.averages[2, i] += model.terms[now, ETA, i]
