"""The linear model's transitions: x with the effects integrated out, then the effects exactly.

The response joins X as one more column. The factor's last row then holds L^-1 [Z Lambda, X]' W y,
and its last pivot is the root of the penalised sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.linalg.steps import apply_root, backward, factorise
from skmixed._models.mixed.engine.sampling.coordinates import Space, unpack
from skmixed._models.mixed.engine.sampling.record import DISCARD, Record, write
from skmixed._models.mixed.engine.sampling.walker import Walker, decide, propose


class Linear(NamedTuple):
    """A linear model's sufficient statistics, with one chain's workspace.

    `patterns` holds the whole, and the rest without the leaf. `prior` is the coefficients'
    precision, bordered by the linear term and the constant. `df` is the rows less the
    coefficients. The first two `factors` are the walker's sides, and may keep only the rest; the
    third is whole, for when they do. `noise` is the coefficients' in the last draw.
    """

    patterns: tuple[Pattern, Pattern]
    products: Blocks
    prior: Floats
    df: float
    factors: tuple[Blocks, Blocks, Blocks]
    spherical: Floats
    effects: Floats
    noise: Floats


@inner
def _factorise(model: Linear, root: Floats, variance: float, factor: Blocks) -> float:
    return factorise(
        model.patterns[0], model.products, root, model.prior, variance, factor, np.bool_(True)
    )


@inner
def _log_posterior(model: Linear, space: Space, walker: Walker, x: Floats) -> float:
    """Evaluate x on the walker's spare side, which is left factored, its root relative to sigma."""
    side = 1 - walker.state.side
    root, factor = walker.roots[side], model.factors[side]
    log_prior = unpack(space, x, root, walker.phis[side], walker.work)
    if not log_prior > -math.inf:
        return log_prior
    variance = walker.phis[side, 0]
    scale = 1.0 / math.sqrt(variance)
    for i in range(len(root) - 1):
        for j in range(i + 1):
            root[i, j] *= scale
    # NaN where rounding eats the whole sum of squares, which must not pass for a perfect fit.
    logdet = _factorise(model, root, variance, factor)
    squares = factor.rest[-1] * factor.rest[-1]
    logdet -= math.log(squares)
    return log_prior - 0.5 * (logdet + model.df * math.log(variance) + squares / variance)


@kernel
def advance(
    model: Linear,
    space: Space,
    walker: Walker,
    xs: Floats,
    heights: Floats,
    record: Record,
    thin: int,
    tuning: bool,
    always_draw: bool,
    lean: float,
    rng: np.random.Generator,
) -> None:
    """Evaluate each row of `xs`, then fill the record, with `thin` moves a row.

    A call does one or the other. Two kernels would each compile the log posterior.

    Unless they are stored, or `always_draw` is set, the effects get no noise of their own: their
    conditional mean adds to the totals just as well. A discarded row leaves the leaf's out.

    Fresh moves keep the share `lean` of w, and every other one changes its sign. So after two,
    x leans away from the last row's, as the coefficients' noise does. Their errors partly cancel.
    """
    for row in range(len(xs)):
        heights[row] = _log_posterior(model, space, walker, xs[row])
    state, effects = walker.state, model.effects
    for row in range(len(record.out)):
        recoil = 0.0 if state.stale else lean * lean
        for _ in range(int(state.stale) + (thin if len(walker.x) else 0)):
            state.recoil = 0.0 if state.stale else -lean if state.recoil > 0.0 else lean
            propose(walker, np.int64(-1), rng)
            decide(walker, _log_posterior(model, space, walker, walker.new_x), tuning, rng)
        side, slot = state.side, record.slots[row]
        s, factor = model.patterns[int(slot == DISCARD and not always_draw)], model.factors[side]
        root, variance = walker.roots[side], walker.phis[side, 0]
        if factor.panel.shape[2] < s.m:
            factor = model.factors[2]
            _factorise(model, root, variance, factor)
        size = s.k * s.m + s.q + s.p
        v, sigma = model.spherical[:size], math.sqrt(variance)
        exact = 0 if always_draw or slot >= 0 else size - s.p
        for i in range(exact):
            v[i] = 0.0
        for i in range(exact, size - 1):
            z, j = rng.standard_normal(), i - size + s.p
            if j >= 0:
                z = model.noise[j] = math.sqrt(1.0 - recoil * recoil) * z - recoil * model.noise[j]
            v[i] = sigma * z
        # The response's coefficient comes out as -1, which adds the conditional mean to the rest.
        v[-1] = -factor.rest[-1]
        backward(s, factor, v)
        apply_root(s, root, v, np.bool_(False), effects[len(effects) - size :])
        write(record, row, walker.x, effects[:-1])
