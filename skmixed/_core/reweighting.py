"""What a sampler tells a search, so that the draws under one prior can serve another.

A model's prior is a product of *terms*. A term's values are either Cholesky factors, of shape
(draws, ..., k, k), or coefficients, of shape (draws, p). A single scale is a 1 x 1 factor.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import joblib
import numpy as np
from sklearn.base import BaseEstimator

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.priors import PriorTable
from skmixed.priors._assignment import is_built_in
from skmixed.priors._base import Prior
from skmixed.priors._coefficients import LocationScale

# Priors that differ on more coefficients than this are each fitted.
_MOST_COEFFICIENTS = 300

#: Fitted models, each with some of its draws.
Picks: TypeAlias = Sequence[tuple[Any, Ints]]


class Density(NamedTuple):
    """One candidate's prior on one term. Equal keys mean equal densities.

    `log` gives one number for each draw, up to a constant. Without it, only candidates with the
    same key share draws. `centre` is where a density of coefficients peaks, and `is_slow` says
    that it calls Python for each draw.
    """

    key: Hashable
    log: Callable[[Floats], Floats] | None = None
    is_slow: bool = False
    centre: Floats | None = None


class Paths(NamedTuple):
    """Values along which to look for another peak, flattened from (paths, steps, adjustments).

    Each path's middle step is the posterior's centre. `log_jacobian` has that shape, and takes the
    prior's density to coordinates in which a peak's height tells its mass.
    """

    values: list[Floats]
    log_jacobian: Floats


class Lender(Protocol):
    """A likelihood of all rows that is a product over units, so that a fold's is a part of it."""

    def log_likelihoods(self, values: list[Floats]) -> Floats:
        """Return each unit's log-likelihood at the terms' values, as (draws, units)."""

    def sketch(self) -> Any:
        """Return the fitted model with one draw, which shows cheaply what a fold would score."""

    def leaves(self, training: Any, rows: Ints) -> bool:
        """Say whether a fold's likelihood is this one, less the whole units that `rows` make up."""

    def paths(self, values: list[Floats], centre: int) -> Paths:
        """Return the paths through one of a fit's draws."""


class Training(Protocol):
    """Training rows, read once for all the candidates that differ only in their priors."""

    def resolve(self, model: Any) -> list[Density]:
        """Return an unfitted candidate's terms, with the errors and warnings of its priors."""

    def resolve_again(self, model: Any, before: list[Density]) -> list[Density]:
        """Do the same, given the terms on other rows of the same design, which may still hold."""
        return self.resolve(model)

    def values(self, fitted: Any) -> list[Floats]:
        """Return each term's values at every draw of a fit to these rows."""

    def check(self, model: Any, picks: Picks) -> None:
        """Warn as a candidate's own fit would if its priors conflict with the data."""

    def held_out(
        self, fitted: Any, X: Any, y: Any, by: str | None, weights: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield some draws, some units, and their log densities as (draws, units).

        The units are those of `log_predictive_density`. One that is never yielded has the same
        density under every draw. With `by`, each row's likelihood is raised to its weight.
        """

    def may_borrow(self, model: Any) -> bool:
        """Say whether `Lender.paths` would show any second peak that this candidate can have."""
        return False

    def lender(self, fitted: Any, X: Any, y: Any, units: Ints, weights: Any) -> Lender | None:
        """Split these rows' likelihood by `units`, which are -1 for none; None if it cannot be."""
        return None


@runtime_checkable
class Reweighted(Protocol):
    """The view of a sampler whose draws can be reweighted. Only `resampled` needs a fit."""

    def training(self, X: Any, y: Any, weights: Floats | None) -> Training:
        """Read the training rows."""

    def design_key(self) -> Hashable:
        """Return whatever in the priors changes how the rows are read."""
        return None

    def resampled(self, picks: Picks) -> Any:
        """Return a stand-in for a fit that made these draws, or None if there can be none.

        It answers `correlations()` and `random_effects_`.
        """
        return None


def signature(value: Any) -> Any:
    """Return a key that is the same for copies of an argument, and differs for anything else."""
    if value is None or isinstance(value, str | Number | FunctionType | ModuleType | type):
        return type(value), value
    if isinstance(value, Mapping):
        return dict, tuple((key, signature(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return list, tuple(map(signature, value))
    if isinstance(value, BaseEstimator | Prior):
        return type(value), signature(vars(value))
    try:
        return str(joblib.hash(value))
    except Exception:  # The object is the user's, and need not be picklable.
        return object()


def covariance_density(prior: Any, size: int) -> Density:
    """Describe a resolved prior on a covariance, or on each of a draw's several."""
    table = PriorTable.of([prior._density(size)])
    is_slow = table.has_callbacks

    def log(chols: Floats) -> Floats:
        return table.evaluate(0, chols).reshape(len(chols), -1).sum(axis=1)

    key = signature(prior) if is_slow else (table.codes.tobytes(), table.values.tobytes())
    return Density(key, log, is_slow)


def coefficient_density(
    parts: Sequence[tuple[Any, Sequence[int]]], count: int, rows: Floats | None = None
) -> Density:
    """Describe resolved priors, each with its columns of ``rows @ coef``. Shrinkage is left out."""
    loc, scale, df = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf)
    own = []
    for prior, columns in parts:
        if is_built_in(prior, LocationScale):
            loc[columns], scale[columns] = prior.loc, prior.scale
            df[columns] = getattr(prior, "df", np.inf)
        elif prior._has_own_density():
            own.append((prior, list(columns)))
    heavy = np.isfinite(df)

    def log(coef: Floats) -> Floats:
        values = coef if rows is None else coef @ rows.T
        squares = ((values - loc) / scale) ** 2
        squares[:, heavy] = (df[heavy] + 1) * np.log1p(squares[:, heavy] / df[heavy])
        total = squares @ np.full(count, -0.5)
        for prior, columns in own:
            total += [prior._checked_logpdf(each) for each in values[:, columns]]
        return total

    numbers = (each.tobytes() for each in (loc, scale, df, rows) if each is not None)
    key = (*numbers, signature(own))
    return Density(key, log if count <= _MOST_COEFFICIENTS else None, bool(own), loc)


def scaled_factors(chol: Floats, log_factors: Floats) -> Floats:
    """Return (paths, steps, ...) of a Cholesky factor: scaled whole, by term, and by pivot.

    A shrinking pivot takes a correlation towards -1 or 1.
    """
    k = chol.shape[-1]
    masks = [np.ones((k, k))]
    if k > 1:
        masks += [np.outer(row, np.ones(k)) for row in np.eye(k)]
        masks += [np.diag(row) for row in np.eye(k)[1:]]
    factors = np.exp(np.array(masks)[:, None] * log_factors[:, None, None])
    return chol * factors.reshape(len(masks), -1, *[1] * (chol.ndim - 2), k, k)
