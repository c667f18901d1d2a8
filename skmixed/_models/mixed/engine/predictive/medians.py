"""The medians across draws of many linear combinations of the parameters.

A draw lies above or below a plane through the centre according to its direction alone. So the
excess of draws above is a mean of sign(t), where t is the cosine between the draw and the row, and
a cubic in t stands in for the sign. Directions are bounded, so heavy tails do no harm.
"""

import numpy as np
from scipy import special

from skmixed._engine.arrays import Floats

_ROUNDS = 6
# Up to this excess, the error was at most 0.02 posterior sds under skewed and heavy-tailed laws.
_MOST_EXCESS = 0.08


class Medians:
    """Draws (draws, d), reduced to a centre, a shape and their directions' moments."""

    def __init__(self, draws: Floats) -> None:
        self.centre, self.root, white = _whitened(draws)
        self.d = d = len(self.root)
        if d < 2:
            return
        # Steps towards the spatial median and Tyler's shape spread the directions evenly.
        for turn in range(_ROUNDS):
            nearness = 1 / np.sqrt(np.vecdot(white, white) + 1e-300)
            directions = white * nearness[:, None]
            if turn + 1 < _ROUNDS:
                shift = directions.sum(axis=0) / nearness.sum()
                shape = np.linalg.cholesky(directions.T @ directions * d / len(draws))
                white = (white - shift) @ np.linalg.inv(shape).T
                self.centre, self.root = self.centre + shift @ self.root, shape.T @ self.root
        # Least squares for the cubic, from the moments of t under even directions.
        mean, fourth = special.beta(d / 2, 0.5) / np.pi, 3 / (d * (d + 2))
        moments = [[1 / d, fourth], [fourth, 5 * fourth / (d + 4)]]
        linear, cubic = np.linalg.solve(moments, [mean, 2 * mean / (d + 1)])
        self.linear, self.cubic = linear * directions.mean(axis=0), []
        for a in range(d):
            later = directions[:, a:]
            block = 3 * cubic / len(draws) * (later.T * later[:, 0]) @ later
            # Each product of three stands once, under its first index.
            block[0] *= 0.5
            block[:, 0] *= 0.5
            block[0, 0] *= 4 / 3
            self.cubic.append(block)
        self.twice_density = mean * (d - 1) * nearness.mean()

    @np.errstate(invalid="ignore", divide="ignore")
    def __call__(self, rows: Floats) -> Floats:
        """Return the median of each of `rows @ draws.T`, or NaN where it is in doubt."""
        if self.d < 2:
            return np.full(len(rows), np.nan)
        u, excess = self.root @ rows.T, np.zeros(len(rows))
        squares = np.einsum("ai,ai->i", u, u)
        for a, block in enumerate(self.cubic):
            excess += u[a] * np.einsum("ai,ai->i", block @ u[a:], u[a:])
        excess = excess / squares + self.linear @ u
        excess[excess**2 > _MOST_EXCESS**2 * squares] = np.nan
        return rows @ self.centre + excess / self.twice_density


def _whitened(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Write the draws as ``centre + white @ root``, with no column of `white` for a tie."""
    changes = draws - draws[0]
    mean = changes.mean(axis=0)
    scales = np.maximum(np.abs(changes).max(axis=0), 1e-300)
    white, values, axes = np.linalg.svd((changes - mean) / scales, full_matrices=False)
    kept = values > 1e-12 * values[0]
    return draws[0] + mean, (values[:, None] * axes * scales)[kept], white[:, kept]
