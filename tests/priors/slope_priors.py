"""Priors on slopes in numbers, and draws from them written straight from their definitions."""

import numpy as np

from skmixed.priors import R2D2, CoefficientPrior, Horseshoe, Ridge, StudentT

PREDICTOR_SD = 0.8


class Laplace(CoefficientPrior):
    def __init__(self, scale=0.4):
        self.scale = scale

    def logpdf(self, values):
        return -np.abs(values) / self.scale - np.log(2 * self.scale)


PRIORS = {
    "Student-t": StudentT(4, 0.2, 0.4),
    "ridge": Ridge(0.4, df=5, predictor_sd=PREDICTOR_SD),
    "horseshoe": Horseshoe(2, slab_scale=0.8, slab_df=6, scale=0.3, predictor_sd=PREDICTOR_SD),
    "R2D2": R2D2(0.4, 6, concentration=0.7, scale=1.2, predictor_sd=PREDICTOR_SD),
    "a user's Laplace": Laplace(),
}


def draw(name, size, sigma, rng):
    """Return `size` slopes for each residual sd, and the global scale if the prior has one."""
    n = len(sigma)
    if name == "Student-t":
        return 0.2 + 0.4 * rng.standard_t(4, (n, size)), None
    if name == "ridge":
        level = 0.4 * np.abs(rng.standard_t(5, n))
        variances = level[:, None] ** 2
    elif name == "horseshoe":
        level = sigma * 0.3 * 2 / (size - 2) * np.abs(rng.standard_cauchy(n))
        wide = (level[:, None] * rng.standard_cauchy((n, size))) ** 2
        slab = 0.8**2 * 6 / rng.chisquare(6, (n, 1))
        variances = slab * wide / (slab + wide)
    elif name == "R2D2":
        r2 = rng.beta(0.4 * 6, 0.6 * 6, n)
        level = 1.2 * sigma * np.sqrt(r2 / (1 - r2))
        variances = level[:, None] ** 2 * rng.dirichlet(np.full(size, 0.7), n)
    else:
        return rng.laplace(0, 0.4, (n, size)), None
    return np.sqrt(variances) * rng.standard_normal((n, size)) / PREDICTOR_SD, level
