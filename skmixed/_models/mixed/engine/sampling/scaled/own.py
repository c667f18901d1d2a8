"""A user's density on coefficients, and the normals that stand in for it in proposals."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from skmixed._engine.arrays import Floats, block_slices

_STEPS = np.geomspace(1e-4, 1e4, 17)
# Past this fall in a log density there is no mass to speak of.
_FALL = 12.0


class OwnDensity:
    """Densities in Python on some entries of ``shift + to @ beta``."""

    def __init__(
        self,
        parts: list[tuple[list[int], Callable[[Floats], float]]],
        to: Floats,
        shift: Floats,
        loc: Floats,
        unit: Floats,
    ) -> None:
        columns = [j for own, _ in parts for j in own]
        spans = block_slices([len(own) for own, _ in parts])
        self._parts = list(zip(spans, (function for _, function in parts), strict=True))
        self.to, self._shift = to[columns], shift[columns]
        self._mean, self._precision = loc[columns], unit[columns] ** -2.0
        self._point = self._mean.copy()

    def stand_in(self) -> tuple[Floats, Floats]:
        """Return the rows and target that the stand-in makes standard normal."""
        root = np.sqrt(self._precision)
        return self.to * root[:, None], (self._mean - self._shift) * root

    def excess(self, coef: Floats) -> float:
        """Return the log density, less the stand-in's."""
        values = self._shift + self.to @ coef
        total = sum(function(values[span]) for span, function in self._parts)
        return total + float(self._precision @ (values - self._mean) ** 2) / 2

    def inside(self, coef: Floats) -> Floats:
        """Return the nearest coefficients at which the density was last seen to be positive."""
        return coef + np.linalg.lstsq(self.to, self._point - self._shift - self.to @ coef)[0]

    def refit(self, coef: Floats, covariance: Floats) -> None:
        """Improve the stand-in by expectation propagation, from the normal posterior under it.

        `covariance` is that of ``to @ beta``.
        """
        mean, covariance = self._shift + self.to @ coef, covariance.copy()
        # A chain sticks in a tail that is heavier than the stand-in's, so that is made wider: by as
        # much as this many coefficients can afford.
        share = 1 / (1 + 2 / math.sqrt(len(mean)))
        for span, function in self._parts:
            point = self._point[span]
            point[:] = _possible(function, mean[span], np.sqrt(covariance.diagonal()[span]))
            for j in [*range(span.start, span.stop)] * 2:
                variance, old = covariance[j, j], self._precision[j]
                # What the data and the other priors say of this coefficient.
                precision = max(1 / variance - old, 1e-9 * old)
                centre = (mean[j] / variance - old * self._mean[j]) / precision
                middle, spread = _tilted(function, point, j - span.start, centre, precision**-0.5)
                self._precision[j] = new = max(share * (1 / spread - precision), 1e-3 * precision)
                self._mean[j] = middle + (middle - centre) * precision / new
                column = covariance[j] / variance
                mean += column * (middle - mean[j])
                covariance += np.outer(column, column) * (1 / (precision + new) - variance)


def _candidates(mean: Floats, sd: Floats) -> Iterator[Floats]:
    yield from (mean, np.abs(mean), -np.abs(mean), 0 * mean, np.sort(mean), np.sort(mean)[::-1])
    for size in np.geomspace(1e-9, 1e9, 200):
        yield from (size * np.sign(mean), np.full(len(mean), size), np.full(len(mean), -size))
    rng = np.random.default_rng(0)
    for spread in np.geomspace(0.3, 100, 5000):
        yield mean + spread * sd * rng.standard_normal(len(mean))


def _possible(function: Callable[[Floats], float], mean: Floats, sd: Floats) -> Floats:
    """Return a point in the density's support."""
    for point in _candidates(mean, sd):
        if function(point) > -math.inf:
            return point
    raise ValueError(
        "The logpdf of coef_prior is -inf at every value that was tried, near the data's estimates "
        "and far from them. Check that it is stated in the data's units."
    )


def _tilted(
    function: Callable[[Floats], float], point: Floats, j: int, centre: float, sd: float
) -> tuple[float, float]:
    """Return the mean and variance of the density along entry j, times a normal.

    That entry of `point` is left at the mean, or at the peak if the mean is outside the support.
    """

    def log_densities(values: Floats) -> Floats:
        points = np.tile(point, (len(values), 1))
        points[:, j] = values
        return np.array([function(each) for each in points]) - ((values - centre) / sd) ** 2 / 2

    near = point[j] + sd * np.concatenate([-_STEPS, [0.0], _STEPS])
    grid = np.unique([*near, *(centre + sd * np.arange(-8, 9)), 0.0])
    for _ in range(8):
        logs = log_densities(grid)
        heavy = np.flatnonzero(logs > logs.max() - _FALL)
        point[j], weights = grid[logs.argmax()], np.exp(logs - logs.max()) * np.gradient(grid)
        mean = float(np.average(grid, weights=weights))
        variance = float(np.average((grid - mean) ** 2, weights=weights))
        if weights.max() < 0.2 * weights.sum():
            break
        ends = grid[max(heavy[0] - 1, 0)], grid[min(heavy[-1] + 1, len(grid) - 1)]
        grid = np.unique([*np.linspace(*ends, 41), point[j]])
    if np.isfinite(log_densities(np.array([mean]))[0]):
        point[j] = mean
    return mean, max(variance, (1e-8 * sd) ** 2)
