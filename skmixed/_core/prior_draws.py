"""Draws from resolved priors: by their own generators, or else from their densities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._core.proper import is_improper
from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.slices import slice_draws
from skmixed._formula.frame import as_table
from skmixed._formula.messages import listing
from skmixed._formula.names import check_context
from skmixed.priors import CoefficientPrior, CovariancePrior
from skmixed.priors._closed_form import ClosedForm

# Sampling a density is slow, and this many draws show its shape.
_MOST_FOR_SHOW = 4000
_STARTS = np.array(sorted(np.arange(-25, 25, 0.05), key=abs))[:, None]


class Simulation(NamedTuple):
    """Draws from a model's prior. `y` is (rows, outcomes, draws); `observed` is NaN if unknown."""

    parameters: pd.DataFrame
    y: Floats
    observed: Floats
    outcomes: list[str]


class PriorDrawer:
    """Makes `count` draws from each prior that it is given.

    If the draws are only `for_show`, an improper prior gives NaN, and those that are slow to make
    stop early, with NaN for the rest.
    """

    def __init__(self, count: int, rng: np.random.Generator, *, for_show: bool = False) -> None:
        self.count, self.rng, self.for_show = count, rng, for_show

    def _blank(self, *shape: int) -> Floats:
        return np.full((self.count, *shape), np.nan)

    def from_density(
        self, log_density: Callable[[Floats], float], starts: Floats, owner: Any
    ) -> Floats:
        """Return draws of the unconstrained parameters of `owner`, as (count, parameters)."""
        out = self._blank(starts.shape[1])
        count = min(self.count, _MOST_FOR_SHOW) if self.for_show else self.count
        with np.errstate(all="ignore"):
            draws = slice_draws(log_density, starts, count, self.rng)
        if draws is not None:
            out[:count] = draws
        elif not self.for_show:
            raise ValueError(
                f"Draws need a proper prior, and the density of {owner!r} is improper, or too wide "
                "or narrow to find its mass. Give it an rvs method, or use a built-in prior, such "
                "as HalfStudentT() on sds or Normal() on coefficients."
            )
        return out

    def roots(self, prior: CovariancePrior, size: int) -> Floats:
        """Return square roots of covariances, as (count, size, size)."""
        if is_improper(prior):
            return self._blank(size, size)
        if isinstance(prior, ClosedForm) and not prior._is_altered():
            return prior._roots(self.rng, self.count, size)
        if not _has_generator(prior):
            return self._roots_from_density(prior, size)
        matrices = prior.rvs(self.count, random_state=self._seed(), dim=size)
        values, axes = np.linalg.eigh(np.reshape(matrices, (self.count, size, size)))
        return axes * np.sqrt(values.clip(0))[:, None]

    def sds(self, prior: CovariancePrior) -> Floats:
        """Return the square roots of a single variance."""
        return np.abs(self.roots(prior, 1)[:, 0, 0])

    def _roots_from_density(self, prior: CovariancePrior, size: int) -> Floats:
        below = np.tril_indices(size, -1)

        def root(x: Floats) -> Floats:
            unit = np.eye(size)
            unit[below] = np.sinh(x[size:])
            return np.exp(x[:size, None]) * unit

        def log_density(x: Floats) -> float:
            chol, jacobian = root(x), (size + 1) * x[:size].sum() + np.log(np.cosh(x[size:])).sum()
            return float(prior._checked_logpdf(chol @ chol.T) + jacobian)

        starts = _STARTS * (np.arange(size + len(below[0])) < size)
        draws, out = self.from_density(log_density, starts, prior), self._blank(size, size)
        for i in np.flatnonzero(~np.isnan(draws[:, 0])):
            out[i] = root(draws[i])
        return out

    def coefficients(self, prior: CoefficientPrior, size: int = 1) -> Floats:
        """Return the coefficients that one prior covers, as (count, size)."""
        if is_improper(prior):
            return self._blank(size)
        if _has_generator(prior):
            shape = self.count, size
            return np.reshape(prior.rvs(size=shape, random_state=self._seed()), shape)

        def log_density(x: Floats) -> float:
            return float(prior._checked_logpdf(np.sinh(x)) + np.log(np.cosh(x)).sum())

        return np.sinh(self.from_density(log_density, np.tile(_STARTS, size), prior))

    def _seed(self) -> int:
        # Any user's generator takes a number.
        return int(self.rng.integers(2**32))


def _has_generator(prior: Any) -> bool:
    """Say whether `rvs` goes with the density: a subclass may inherit that of another."""
    owners = [next(c for c in type(prior).__mro__ if name in vars(c)) for name in ("rvs", "logpdf")]
    return issubclass(*owners) and "logpdf" not in vars(prior)


def ready(model: Any) -> Any:
    """Return a spare model, set up to read data as its `fit` would."""
    model._context = dict(check_context(model.context))
    return model


def require_outcomes(view: Any, X: Any, y: Any, sample_weight: Any) -> None:
    """Check the data of a model that takes no weights, and whose priors are standardised."""
    if sample_weight is not None:
        raise ValueError(f"{type(view.model).__name__} takes no sample_weight. Leave it out.")
    table, columns = as_table(X), view.response_columns(X) if y is None else []
    if absent := [name for name in columns if name not in table]:
        raise ValueError(
            "This model's priors are on the standardised scale, which takes its units from the "
            f"response, and X lacks {listing(absent)}. Pass the data as you would to fit."
        )
