"""Sets of parameter draws, and the linear predictors of rows under them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._models.mixed.engine.predictive.bases import balanced
from skmixed._models.mixed.prediction.rows import AVERAGED, FITTED, EncodedRows
from skmixed._models.mixed.results.fitted import MixedFit, Parameters

# A summary of the draws, which adds about as much error as the draws' own Monte Carlo error.
DRAWS_FOR_MEANS = 128
_SLACK = 2.0


@dataclass(frozen=True)
class Draws:
    """Parameters with, for each factor, the fitted effects as (levels, k, draws), if wanted."""

    parameters: Parameters
    effects: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.parameters.coef)

    def predictor(self, rows: EncodedRows, at: Ints | slice = slice(None)) -> Floats:
        """Return x'beta + offset + the fitted effects, shape (n, draws)."""
        assert rows.ties is None or len(rows.Z) <= len(self.parameters.roots), "Not aligned."
        eta = np.dot(rows.X, self.parameters.coef[at].T)
        if rows.offset.any():
            eta += rows.offset[:, None]
        for f, effects in enumerate(self.effects):
            if terms := rows.terms(f, FITTED):
                add_effects(eta, *terms, effects[:, :, at])
        return eta

    @cached_property
    def covariances(self) -> list[tuple[Floats, Floats]]:
        """Each factor's `balanced` basis, and its covariances there as (k * k, draws)."""
        return [
            (basis, (root @ root.mT).reshape(len(root), -1).T)
            for basis, root in map(balanced, self.parameters.roots)
        ]

    def variance(self, rows: EncodedRows) -> Floats | None:
        """Return the variance of the averaged effects, shape (n, draws); None without any."""
        total = None
        for f in range(len(self.parameters.roots)):
            if terms := rows.terms(f, AVERAGED):
                basis, covariances = self.covariances[f]
                Z, k = np.dot(terms[0], basis), len(basis)
                pairs = (Z[:, :, None] * Z[:, None, :]).reshape(len(Z), k * k)
                # `dot`, because `@` leaves BLAS when the inner dimension is 1.
                part = np.dot(pairs, covariances)
                part = np.abs(part, out=part) if k > 1 else part
                total = part if total is None else np.add(total, part, out=total)
        return total


def add_effects(eta: Floats, Z: Floats, codes: Ints, effects: Floats) -> None:
    """Add z'b to eta (n, draws), for effects of shape (levels, k, draws)."""
    for a, column in enumerate(Z.T):
        part = effects[codes, a]
        part *= column[:, None]
        eta += part


def take(parameters: Parameters, at: Ints | slice) -> Parameters:
    """Return some of the draws."""
    return parameters.map(lambda each: each[at])


def by_level(effects: Sequence[Floats]) -> tuple[Floats, ...]:
    """Turn effects of shape (draws, levels, k) into (levels, k, draws)."""
    return tuple(np.ascontiguousarray(each.transpose(1, 2, 0)) for each in effects)


def centre(fit: MixedFit) -> Draws:
    """Return one draw that holds the mean coefficients and effects."""
    first = take(fit.parameters, slice(1))
    coef = fit.parameters.coef.mean(axis=0, keepdims=True)
    effects = tuple(each[:, :, None] for each in fit.effects)
    return Draws(replace(first, coef=coef), effects)


def widest_variance(fit: MixedFit, most: int, found: int) -> float:
    """Return the variance of a predictor beyond which it needs a summary of over `most` draws."""
    n_draws = len(fit.parameters.coef)
    # A summary's error, in posterior sds, is about variance / sqrt(most).
    return _SLACK * (most / n_draws) ** 0.5 if most == found < n_draws else np.inf


def select(fit: MixedFit, *, joint: bool, most: int | None = None) -> Draws:
    """Return all the draws, or those with `joint` effects, or a summary of at `most` so many.

    A summary is spread evenly over the order of the variances, and moved so that its coefficients
    and effects have the means of all the draws, and its effects their sds. It depends on the fit
    alone.
    """
    parameters = take(fit.parameters, fit.kept) if joint else fit.parameters
    effects = fit.effect_draws if joint else ()
    n_draws = len(parameters.coef)
    if most is None or len(fit.parameters.coef) == 1:
        return Draws(parameters, by_level(effects))
    at = np.arange(n_draws)
    if n_draws > most:
        variances = np.hstack(
            [*((r**2).sum(axis=2) for r in parameters.roots), parameters.dispersion]
        )
        spread = np.log(variances + 1e-300).sum(axis=1)
        at = np.argsort(spread, kind="stable")[
            ((np.arange(most) + 0.5) * n_draws / most).astype(int)
        ]
    chosen = take(parameters, at)
    coef = chosen.coef + fit.parameters.coef.mean(axis=0) - chosen.coef.mean(axis=0)
    moved = by_level([each[at] for each in effects])
    for each, whole, mean in zip(moved, effects, fit.effects, strict=False):
        each -= each.mean(axis=2, keepdims=True)
        if n_draws > most:
            each *= (whole.std(axis=0) / np.maximum(each.std(axis=2), 1e-300))[:, :, None]
        each += mean[:, :, None]
    return Draws(replace(chosen, coef=coef), moved)
