"""Raftery and Lewis's number of draws for a quantile."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core.tables import draws_array
from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.messages import listing, warn
from skmixed.metrics._fitted import fitted_sampler

# Burn-in lasts until the two-state chain is this close to its stationary distribution.
_SETTLED = 0.001


def run_length(
    model: Any, quantile: float = 0.025, accuracy: float = 0.0125, probability: float = 0.95
) -> pd.DataFrame:
    """Estimate how many draws pin down a quantile of each parameter [1]_.

    Whether each draw lies below the quantile is treated as a two-state Markov chain, thinned until
    it is of first order. Transitions are counted within each chain and pooled. For one chain the
    results are those of ``raftery.diag`` in R's coda.

    Parameters
    ----------
    model : fitted sampler, or DataFrame
        A Bayesian model, or a search or pipeline that ends in one. Or draws, one column for each
        parameter: indexed by (chain, draw) like `draws_`, or else a single chain.
    quantile : float, default=0.025
        The quantile of interest.
    accuracy : float, default=0.0125
        The tolerated error in the probability below the estimated quantile.
    probability : float, default=0.95
        The chance of being that accurate.

    Returns
    -------
    DataFrame
        One row for each parameter. `total` is the number of draws needed over all chains, of
        which `burn_in` are burn-in; `minimum` is the number if draws were independent, and
        `dependence` their ratio; `thin` is the spacing that gave a first-order chain; `enough`
        says whether there are already `total` draws. A draw is a row of `draws_`.

    References
    ----------
    .. [1] Raftery and Lewis (1992). One long run with diagnostics. Statistical Science.
    """
    for name, value in (
        ("quantile", quantile),
        ("accuracy", accuracy),
        ("probability", probability),
    ):
        if not isinstance(value, Real) or not 0 < value < 1:
            raise ValueError(f"{name} must lie between 0 and 1; got {value!r}.")
    frame = (
        model if isinstance(model, pd.DataFrame) else fitted_sampler(model, "run_length").draws()
    )
    draws = _chains(frame)
    precision = (special.ndtri((1 + probability) / 2) / accuracy) ** 2
    minimum = math.ceil(quantile * (1 - quantile) * precision)
    if len(frame) < minimum:
        raise ValueError(
            f"Even independent draws would need to number {minimum:,} for this accuracy, and there "
            f"are {len(frame):,} to judge from. Raise n_draws, or the tolerated error in accuracy."
        )
    below = (draws <= np.quantile(draws, quantile, axis=(0, 1))).astype(np.int64)
    found = [_lengths(below[..., j], precision) for j in range(below.shape[2])]
    table = pd.DataFrame(found, frame.columns, ["thin", "burn_in", "total"], dtype=float)
    unknown = table["total"].isna()
    if unknown.any():
        warn(
            f"The draws of {listing(table.index[unknown])} do not move freely across that "
            "quantile, being constant or stuck, so their run length is unknown."
        )
    else:
        table = table.astype(np.int64)
    return table.assign(
        minimum=minimum, dependence=table["total"] / minimum, enough=table["total"] <= len(frame)
    )


def _chains(frame: pd.DataFrame) -> Floats:
    """Return finite draws of shape (chains, draws, parameters)."""
    if frame.index.nlevels > 1:
        frame = frame.sort_index()
        frame.index = frame.index.remove_unused_levels()
        if frame.index.nlevels > 2 or math.prod(frame.index.levshape) != len(frame):
            raise ValueError("Draws must be indexed by (chain, draw), in chains of equal length.")
    draws = draws_array(frame) if frame.index.nlevels > 1 else frame.to_numpy(dtype=float)[None]
    if not np.isfinite(draws).all():
        raise ValueError("The draws hold NaN or infinity. Leave those parameters out.")
    return draws


def _lengths(below: Ints, precision: float) -> tuple[float, float, float]:
    """Return the thinning, the burn-in and the total, for indicators of shape (chains, draws)."""
    unknown = (math.nan,) * 3
    for thin in range(1, below.shape[1] // 3 + 1):
        states = below[:, ::thin]
        if _is_first_order(states):
            break
    else:
        return unknown
    pairs = np.bincount((2 * states[:, :-1] + states[:, 1:]).ravel(), minlength=4).reshape(2, 2)
    if not (pairs[0, 1] and pairs[1, 0] and pairs.trace()):
        return unknown
    alpha, beta = pairs[0, 1] / pairs[0].sum(), pairs[1, 0] / pairs[1].sum()
    rate = max(abs(1 - alpha - beta), 1e-300)
    burn_in = math.ceil(math.log(_SETTLED * (alpha + beta) / max(alpha, beta)) / math.log(rate))
    kept = math.ceil((2 - alpha - beta) * alpha * beta / (alpha + beta) ** 3 * precision)
    return thin, thin * burn_in, thin * (burn_in + kept)


def _is_first_order(states: Ints) -> bool:
    """Say whether BIC prefers a first-order Markov chain to a second-order one."""
    codes = 4 * states[:, :-2] + 2 * states[:, 1:-1] + states[:, 2:]
    counts = np.bincount(codes.ravel(), minlength=8).reshape(2, 2, 2).astype(float)
    middle = np.maximum(counts.sum(axis=(0, 2), keepdims=True), 1)
    expected = counts.sum(axis=2, keepdims=True) * counts.sum(axis=0, keepdims=True) / middle
    return bool(2 * special.rel_entr(counts, expected).sum() < 2 * math.log(codes.size))
