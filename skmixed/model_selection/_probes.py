"""Points far from a fit's draws, at which priors are compared.

Draws cannot show a peak where there are none. But a candidate's importance weight is a ratio of
priors, so it is known everywhere. If it is small everywhere, so is the mass that the draws missed.
"""

from collections.abc import Sequence

import numpy as np

from skmixed._core.reweighting import Density, scaled_factors
from skmixed._engine.arrays import Floats

# Logs of the factors on an sd. A user's own density may have narrow peaks, so it gets more.
_STEPS, _FINE_STEPS = np.linspace(-16, 16, 65), np.linspace(-16, 16, 321)
# Shifts of a coefficient, in posterior sds.
_SHIFTS, _FINE_SHIFTS = np.sinh(np.linspace(-12, 12, 25)), np.sinh(np.linspace(-12, 12, 161))
_COMBINATIONS = 200


def typical(values: Sequence[Floats]) -> int:
    """Return a draw near the middle of the scales, or of the coefficients if there are none."""
    columns = [np.log(each.diagonal(axis1=-2, axis2=-1)) for each in values if each.ndim > 2]
    columns = columns or [np.nan_to_num(each) for each in values]
    flat = np.hstack([each.reshape(len(each), -1) for each in columns])
    return int((((flat - flat.mean(axis=0)) / (flat.std(axis=0) + 1e-300)) ** 2).sum(1).argmin())


def probes(
    values: Sequence[Floats], densities: Sequence[Sequence[Density]], centre: int
) -> list[Floats]:
    """Move each term alone from the draw `centre`, and then all at once.

    `densities` holds, for each term, those that the candidates give it.
    """
    alone = [_moved(each, centre, own) for each, own in zip(values, densities, strict=True)]
    if len(alone) < 2:
        return alone
    rng, found = np.random.default_rng(0), []
    shared = rng.random(_COMBINATIONS)
    for t, (each, moved) in enumerate(zip(values, alone, strict=True)):
        parts = [np.repeat(each[[centre]], len(other), axis=0) for other in alone]
        parts[t] = moved
        # Terms with one prior go to its peak together; others go independently.
        for places in (shared, rng.random(_COMBINATIONS)):
            parts.append(moved[(places * len(moved)).astype(int)])
        found.append(np.concatenate(parts))
    return found


def _moved(values: Floats, centre: int, densities: Sequence[Density]) -> Floats:
    here, is_fine = values[centre], any(each.is_slow for each in densities)
    if values.ndim > 2:
        return scaled_factors(here, _FINE_STEPS if is_fine else _STEPS).reshape(-1, *here.shape)
    shifts = (_FINE_SHIFTS if is_fine else _SHIFTS)[:, None] * np.nan_to_num(values).std(axis=0)
    peaks = np.unique([each.centre for each in densities if each.centre is not None], axis=0)
    # Not quite at a peak, where a user's density may be infinite.
    targets = np.vstack([here + shifts, peaks + 1e-9 * (here - peaks)])
    single = np.where(np.eye(len(here), dtype=bool)[:, None], targets, here)
    return np.vstack([single.reshape(-1, len(here)), targets])
