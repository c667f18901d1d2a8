"""A slice sampler (Neal 2003) for a few parameters whose density is plain Python."""

from collections.abc import Callable

import numpy as np

from skmixed._engine.arrays import Floats

# Coordinates are like logarithms, so a density that reaches this far has no useful end.
_REACH = 100.0
_WARMUP, _THIN = 100, 2


def slice_draws(
    log_density: Callable[[Floats], float], starts: Floats, count: int, rng: np.random.Generator
) -> Floats | None:
    """Return nearly independent draws, beginning at the best of the rows of `starts`.

    Return None if the density is zero at all of those, or does not fall off.
    """
    x = max(starts, key=log_density).copy()
    height, widths = log_density(x), np.ones(len(x))
    if not np.isfinite(height):
        return None

    def at(j: int, value: float) -> float:
        x[j] = value
        return log_density(x)

    out = np.empty((count, len(x)))
    for sweep in range(-_WARMUP, count * _THIN):
        for j, width in enumerate(widths):
            old, level = x[j], height - rng.exponential()
            ends = old + width * (np.array([0.0, 1.0]) - rng.random())
            for side, step in enumerate((-width, width)):
                while at(j, ends[side]) > level:
                    if abs(ends[side]) > _REACH:
                        return None
                    ends[side] += step
            while not (height := at(j, rng.uniform(*ends))) >= level:
                ends[int(x[j] > old)] = x[j]
            if sweep < 0:
                widths[j] += 0.1 * (3 * abs(x[j] - old) - width)
        if sweep >= 0:
            out[sweep // _THIN] = x
    return out
