"""Each row's linear predictor as a mixture of normals, over draws and inferred effects."""

from collections.abc import Iterator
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
    """

    rows: EncodedRows
    mean: Floats
    variance: Floats | None
    weight: Floats | None
    dispersion: Floats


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
    first = rows.take(slice(1))
    joint = bool(first.uses(FITTED)[0])
    if evidence is None or not first.uses(GIVEN)[0]:
        draws = select(fit, joint=joint, most=most)
        step = max(1, VALUES_IN_CACHE // len(draws))
        for start in range(0, len(rows), step):
            yield _mixture(draws, rows.take(slice(start, start + step)), None)
        return
    n_draws = len(fit.parameters.coef)
    room = evidence.most_draws(n_draws, spread)
    draws = select(fit, joint=joint, most=min(room, most or n_draws))
    for at, inferred in evidence.infer(rows, draws.parameters, spread=spread):
        yield _mixture(draws, rows.take(at), inferred)


def _mixture(draws: Draws, rows: EncodedRows, inferred: Inferred | None) -> PredictorMixture:
    mean, variance, weight = draws.predictor(rows)[:, :, None], draws.variance(rows), None
    variance = None if variance is None else variance[:, :, None]
    if inferred is not None:
        mean, weight = mean + inferred.mean, inferred.weight
        if inferred.variance is not None:
            variance = inferred.variance + (0.0 if variance is None else variance)
    return PredictorMixture(
        rows, mean, variance, weight, draws.parameters.dispersion[:, rows.outcome[0]]
    )
