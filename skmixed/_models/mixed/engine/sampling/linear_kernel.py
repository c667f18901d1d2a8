"""The linear model's transitions: x with the effects integrated out, then the effects exactly.

The response joins X as one more column. The factor's last row then holds L^-1 [Z Lambda, X]' W y,
and its last pivot is the root of the penalised sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.linalg.cholesky import apply_root, backward, factorise
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.sampling.coordinates import Space, unpack
from skmixed._models.mixed.engine.sampling.record import DISCARD, Record, write
from skmixed._models.mixed.engine.sampling.walker import NEW_X, SIDE, STALE, Walker, decide, propose

# Rows of `Linear.vectors`.
SPHERICAL, EFFECTS = range(2)


class Linear(NamedTuple):
    """A linear model's sufficient statistics, with one chain's workspace.

    `patterns` holds the whole, and the rest without the leaf. `prior` is the coefficients'
    precision, bordered by the linear term and the constant. `df` is the rows less the
    coefficients. The first two `factors` are the walker's sides, and may keep only the rest; the
    third is whole, for when they do.
    """

    patterns: tuple[Pattern, Pattern]
    products: Blocks
    prior: Floats
    df: float
    factors: tuple[Blocks, Blocks, Blocks]
    vectors: Floats
    value: Floats


@inner
def _factorise(model: Linear, walker: Walker, side: int, factor: Blocks) -> float:
    root, variance = walker.roots[side], walker.phis[side, 0]
    return factorise(
        model.patterns[0], model.products, root, model.prior, variance, factor, np.bool_(True)
    )


@kernel
def log_posteriors(model: Linear, space: Space, walker: Walker, xs: Floats, out: Floats) -> None:
    """Evaluate each row of `xs` on the walker's spare side.

    That side is left factored at the last row, with its root relative to sigma.
    """
    side = 1 - int(walker.numbers[SIDE])
    root, factor = walker.roots[side], model.factors[side]
    for row in range(len(xs)):
        out[row] = unpack(space, xs[row], root, walker.phis[side], walker.work)
        if not out[row] > -math.inf:
            continue
        variance = walker.phis[side, 0]
        scale = 1.0 / math.sqrt(variance)
        for i in range(len(root) - 1):
            for j in range(i + 1):
                root[i, j] *= scale
        # NaN where rounding eats the whole sum of squares, which must not pass for a perfect fit.
        logdet = _factorise(model, walker, side, factor)
        squares = factor.rest[-1] * factor.rest[-1]
        logdet -= math.log(squares)
        out[row] -= 0.5 * (logdet + model.df * math.log(variance) + squares / variance)


@kernel
def advance(
    model: Linear,
    space: Space,
    walker: Walker,
    record: Record,
    thin: int,
    tuning: bool,
    always_draw: bool,
    rng: np.random.Generator,
) -> None:
    """Fill the record, with `thin` moves a row.

    Unless they are stored, or `always_draw` is set, the effects get no noise of their own: their
    conditional mean adds to the totals just as well. A discarded row leaves the leaf's out.
    """
    numbers, effects = walker.numbers, model.vectors[EFFECTS]
    for row in range(len(record.out)):
        for _ in range(int(numbers[STALE]) + (thin if walker.points.shape[1] else 0)):
            propose(walker, np.int64(-1), rng)
            log_posteriors(model, space, walker, walker.points[NEW_X : NEW_X + 1], model.value)
            decide(walker, model.value[0], tuning, rng)
        side, slot = int(numbers[SIDE]), record.slots[row]
        s, factor = model.patterns[int(slot == DISCARD and not always_draw)], model.factors[side]
        if factor.panel.shape[2] < s.m:
            factor = model.factors[2]
            _factorise(model, walker, side, factor)
        size = s.k * s.m + s.q + s.p
        v, sigma = model.vectors[SPHERICAL][:size], math.sqrt(walker.phis[side, 0])
        exact = 0 if always_draw or slot >= 0 else size - s.p
        for i in range(exact):
            v[i] = 0.0
        for i in range(exact, size - 1):
            v[i] = sigma * rng.standard_normal()
        # The response's coefficient comes out as -1, which adds the conditional mean to the rest.
        v[-1] = -factor.rest[-1]
        backward(s, factor, v)
        apply_root(s, walker.roots[side], v, np.bool_(False), effects[len(effects) - size :])
        write(record, row, walker, effects[:-1])
