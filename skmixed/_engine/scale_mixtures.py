"""Priors under which coefficients are normal given their scales, and the laws of those scales."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skmixed._engine.arrays import Floats


class LogScale(NamedTuple):
    """The law of ``centre + log(A / B) / 2``, where A and B are gamma with shapes `a` and `b`.

    A shape of 0 leaves its variable out. So the squared scale is beta-prime, gamma or
    inverse-gamma.
    """

    a: float
    b: float
    centre: float = 0.0

    @classmethod
    def half_t(cls, df: float, scale: float) -> "LogScale":
        """Return the law of the log of a half-t variable."""
        return cls(0.5, df / 2, math.log(scale) + math.log(df) / 2)

    @classmethod
    def of_student(cls, df: float, scale: float) -> "LogScale":
        """Return the law of the log sd that turns a normal into Student's t."""
        return cls(0.0, df / 2, math.log(scale) + math.log(df / 2) / 2)

    def logpdf(self, values: Floats) -> Floats:
        """Return the normalised log density."""
        a, b, z = self.a, self.b, 2 * (values - self.centre)
        if a and b:
            return a * z - (a + b) * np.logaddexp(0, z) - special.betaln(a, b) + math.log(2)
        z = z if a else -z
        with np.errstate(over="ignore"):
            return (a + b) * z - np.exp(z) - math.lgamma(a + b) + math.log(2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Draw values. A gamma of small shape would underflow, so its log is drawn."""
        top, bottom = (
            np.log(rng.gamma(k + 1, size=shape)) - rng.exponential(size=shape) / k if k else 0.0
            for k in (self.a, self.b)
        )
        return np.asarray(self.centre + (top - bottom) / 2)


class ScaleMixture(NamedTuple):
    """`size` coefficients with mean 0 and log sds ``level + local[j]``, bounded by a slab.

    Its *scales* are those logs: the level, the slab, then the local ones. What is None is absent.
    With `is_shared`, the local variances are first divided by their sum. With `follows_noise`, the
    level's law is that of its excess over the log of the residual sd.
    """

    size: int
    level: LogScale | None = None
    slab: LogScale | None = None
    local: LogScale | None = None
    is_shared: bool = False
    follows_noise: bool = False

    @property
    def n_global(self) -> int:
        """How many of the scales, from the first, are top-level hyperparameters."""
        return (self.level is not None) + (self.slab is not None)

    @property
    def laws(self) -> list[LogScale]:
        """The law of each scale."""
        return [law for law in (self.level, self.slab, *[self.local] * self.size) if law]

    def log_sds(self, scales: Floats) -> Floats:
        """Return the coefficients' log sds for each row of `scales`."""
        logs = scales[:, self.n_global :] if self.local else np.zeros((len(scales), self.size))
        if self.is_shared:
            logs = logs - special.logsumexp(2 * logs, axis=1, keepdims=True) / 2
        if self.level:
            logs = logs + scales[:, :1]
        return -np.logaddexp(-2 * logs, -2 * scales[:, 1:2]) / 2 if self.slab else logs

    def logpdfs(self, scales: Floats, log_noise: Floats) -> Floats:
        """Return the log density of each scale. They are independent given the residual sd."""
        relative = scales.copy()
        relative[:, 0] -= log_noise if self.follows_noise else 0.0
        pairs = zip(self.laws, relative.T, strict=True)
        return np.column_stack([law.logpdf(values) for law, values in pairs])

    def draw(self, log_noise: Floats, rng: np.random.Generator) -> Floats:
        """Draw one row of scales for each log residual sd."""
        scales = np.column_stack([law.draw(log_noise.shape, rng) for law in self.laws])
        scales[:, 0] += log_noise if self.follows_noise else 0.0
        return scales
