"""Each row's linear predictor as a mixture of normals, over draws and inferred effects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats
from skmixed._models.mixed.prediction.draws import Draws, select
from skmixed._models.mixed.prediction.given import GivenRows, Inferred
from skmixed._models.mixed.prediction.rows import AVERAGED, FITTED, GIVEN, EncodedRows
from skmixed._models.mixed.results.fitted import MixedFit


class PredictorMixture(NamedTuple):
    """The components of some rows' linear predictors.

    Attributes
    ----------
    rows : EncodedRows
        Of one outcome, and alike in the sources that their effects use.
    mean : ndarray of shape (n, draws, nodes)
    variance : ndarray of shape (n, draws, 1), or None for zero
    weight : ndarray of shape (n, draws, nodes), or None for one node
        Sums to one within a draw.
    dispersion : ndarray of shape (draws,)
    extras : tuple of tuple
        The `mean` and `variance` of each further predictor or threshold. Within a component they
        are independent of one another, and of the first.
    """

    rows: EncodedRows
    mean: Floats
    variance: Floats | None
    weight: Floats | None
    dispersion: Floats
    extras: tuple[tuple[Floats, Floats | None], ...] = ()


def alike(rows: EncodedRows) -> Iterator[EncodedRows]:
    """Split rows by outcome and by the sources they use, which settle how each is predicted."""
    kind = rows.outcome * 8
    for bit, source in enumerate((FITTED, GIVEN, AVERAGED)):
        kind += rows.uses(source).view(np.int8) << bit
    for each in np.flatnonzero(np.bincount(kind)):
        yield rows.where(kind == each)


def mixtures(
    fit: MixedFit,
    rows: EncodedRows,
    evidence: GivenRows | None,
    most: int | None,
    *,
    spread: bool = True,
) -> Iterator[PredictorMixture]:
    """Yield the mixtures of rows that are `alike`, a few rows at a time, over at `most` draws."""
    if rows.extras:
        j = int(rows.outcome[0])
        count = 0 if j in rows.thresholds else len(rows.families[j].predictors)
        rows = replace(rows, extras=rows.extras[:count])
    first = rows.take(slice(1))
    joint = bool(first.uses(FITTED)[0])
    if evidence is None or not first.uses(GIVEN)[0]:
        if joint and not rows.extras:
            fit, rows = at_own_levels(fit, rows)
        draws = select(fit, joint=joint, most=most)
        step = max(1, VALUES_IN_CACHE // len(draws))
        for start in range(0, len(rows), step):
            yield mixture_of(draws, rows.take(slice(start, start + step)), None)
        return
    n_draws = len(fit.parameters.coef)
    room = evidence.most_draws(n_draws, spread)
    draws = select(fit, joint=joint, most=min(room, most or n_draws))
    for at, inferred in evidence.infer(rows, draws.parameters, spread=spread):
        yield mixture_of(draws, rows.take(at), inferred)


def at_own_levels(fit: MixedFit, rows: EncodedRows) -> tuple[MixedFit, EncodedRows]:
    """Keep only the rows' own levels of large factors, so that a few rows are quick."""
    effects, draws, codes = list(fit.effects), list(fit.effect_draws), list(rows.codes)
    # Any later factors stand for correlated residuals, and have no fitted effects.
    for f, sources in enumerate(rows.sources[: len(effects)]):
        if 4 * len(rows) < len(effects[f]):
            own, codes[f] = np.where(sources == FITTED, codes[f], 0), np.arange(len(rows))
            effects[f], draws[f] = effects[f][own], draws[f][:, own]
    narrow = replace(fit, effects=tuple(effects), effect_draws=tuple(draws))
    return narrow, replace(rows, codes=tuple(codes))


def mixture_of(
    draws: Draws, rows: EncodedRows, inferred: Inferred | None = None
) -> PredictorMixture:
    """Return the mixture of one outcome's rows under these draws."""
    every = rows.stacked()
    mean, variance, weight = draws.predictor(every)[:, :, None], draws.variance(every), None
    variance = None if variance is None else variance[:, :, None]
    if inferred is not None:
        mean, weight = mean + inferred.mean, inferred.weight
        if inferred.variance is not None:
            variance = inferred.variance + (0.0 if variance is None else variance)
    j, n = int(rows.outcome[0]), len(rows)
    first, *extras = (
        (mean[at : at + n], None if variance is None else variance[at : at + n])
        for at in range(0, len(every), n)
    )
    del extras[len(rows.families[j].predictors) :]
    if j in rows.thresholds:
        cuts = draws.parameters.coef[:, rows.thresholds[j]].T
        extras = [(np.broadcast_to(cut[:, None], (n, len(cut), 1)), None) for cut in cuts]
    weight = None if weight is None else weight[:n]
    return PredictorMixture(rows, *first, weight, draws.parameters.dispersion[:, j], tuple(extras))
