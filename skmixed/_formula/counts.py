"""Counts as files and arithmetic leave them: whole up to rounding, or divided by their trials."""

import numpy as np

from skmixed._engine.arrays import Floats, Ints

# A few roundings of a float32. However large the count, a real fraction is never taken for one.
_ROUNDING, _MOST = 1e-6, 0.1


def whole(values: Floats, scale: Floats | float = 1.0) -> Floats:
    """Round the values that are whole up to the rounding of numbers of their size, or `scale`."""
    nearest = np.rint(values) + 0.0
    if (nearest == values).all():
        return nearest
    tolerance = np.minimum(_ROUNDING * np.maximum(np.abs(values), scale), _MOST)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - nearest) <= tolerance, nearest, values)


def are_proportions(y: Floats, trials: Floats) -> bool:
    """Tell whether a binomial response holds shares of the trials. Only 0 and 1 are counts."""
    if not ((y >= -_ROUNDING) & (y <= 1 + _ROUNDING)).all():
        return False
    successes = np.rint(y * trials)
    return bool(((successes > 0) & (successes < trials)).any())


def successes_of(shares: Floats, trials: Floats, name: str, rows: Ints | None) -> Floats:
    """Return the successes that proportions stand for. `rows` are positions in the user's data."""
    successes = whole(shares * trials, trials)
    bad = (successes % 1 > 0) | (successes < 0) | (successes > trials)
    if bad.any():
        row = np.argmax(bad)
        raise ValueError(
            f"The response {name!r} holds proportions for the binomial family, but is "
            f"{shares[row]:.10g} in row {row if rows is None else rows[row]}, which is no whole "
            f"number of successes out of {trials[row]:g} trials. Give successes / trials without "
            "rounding it, or fit the model to the successes themselves."
        )
    return successes
