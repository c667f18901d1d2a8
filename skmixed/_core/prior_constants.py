"""What the samplers' tables leave out of the log densities of covariance priors."""

from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.bridge import Estimate
from skmixed._engine.sampling.normalise import log_integral
from skmixed.priors import CovariancePrior
from skmixed.priors._base import prior_table


def log_constant(prior: CovariancePrior, chol: Floats, rng: np.random.Generator) -> Estimate:
    """Return what normalises a resolved prior's row, given a Cholesky factor in its support."""
    k, table = len(chol), prior_table([(prior, len(chol))])
    sds = np.linalg.norm(chol, axis=1)
    if not table.has_callbacks:
        return Estimate(float(prior.logpdf(np.diag(sds**2)) - table.evaluate(0, np.diag(sds))))
    below = np.tril_indices(k, -1)

    def log_density(xs: Floats) -> Floats:
        """Take the log sds, then the asinh of the entries of a unit triangle, to a covariance."""
        shape = np.tile(np.eye(k), (len(xs), 1, 1))
        shape[:, *below] = np.sinh(xs[:, k:].clip(-150, 150))
        lengths = np.linalg.norm(shape, axis=2)
        jacobian = k * np.log(2) + (k + 1) * (xs[:, :k] - np.log(lengths)).sum(axis=1)
        jacobian += np.log(np.cosh(xs[:, k:])).sum(axis=1)
        return jacobian + table.evaluate(0, shape * (np.exp(xs[:, :k]) / lengths)[:, :, None])

    start = np.append(np.log(sds), np.arcsinh((chol / chol.diagonal()[:, None])[below]))
    return reciprocal(log_integral(log_density, start, rng), prior)


def reciprocal(integral: Estimate | None, prior: Any) -> Estimate:
    """Return what normalises a user's density, or refuse one that has no integral."""
    if integral is None:
        raise ValueError(
            f"The evidence needs proper priors, and the density of {prior!r} could not be "
            "normalised: it is improper, or too diffuse or of too many dimensions to integrate. "
            "Use a built-in prior, such as HuangWand() on a variance or Normal() on coefficients."
        )
    return Estimate(-integral.value, integral.mcse)
