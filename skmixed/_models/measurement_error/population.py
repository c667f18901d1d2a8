"""The population of true values: its moments, its density, and the mixture's components."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.tables import draws_table
from skmixed._engine.arrays import Floats, spaced
from skmixed._formula.frame import as_table, to_pandas
from skmixed._formula.messages import listing
from skmixed._models.measurement_error.design.spec import GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import SplineDraws

# Persons with nearly the same shift are pooled into at most this many sets.
_MAX_SETS = 64
_DRAWS = 1_000
_RELABELLINGS = 10


def shift_draws(spec: SplineSpec, draws: SplineDraws) -> dict[str, Floats]:
    """Return the coefficients of the true values' regressions on `latent`, in the data's units."""
    if spec.latent is None:
        return {}
    columns, mean, latent = dict[str, Floats](), draws.moments()[0], spec.latent
    for q in np.unique(latent.owners):
        effects = draws.shifts[:, q] * spec.scale[GOLD, q] / latent.scale
        intercept = spec.centre[GOLD, q] + spec.scale[GOLD, q] * mean[:, q]
        values = [intercept - effects @ latent.centre, *effects.T[latent.owners == q]]
        labels = [f"me({spec.names(GOLD)[q]})~{name}" for name in latent.terms[q].names]
        columns |= dict(zip(labels, values, strict=True))
    return columns


def _moments(
    spec: SplineSpec, mean: Floats | None, covariance: Floats, suffix: str = ""
) -> dict[str, Floats]:
    """Label standardised means (..., Q) and covariances (..., Q, Q), in the data's units."""
    names, columns = [f"me({name}){suffix}" for name in spec.names(GOLD)], {}
    sds = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    for q, name in enumerate(names):
        if mean is not None:
            columns[f"mean({name})"] = spec.centre[GOLD, q] + spec.scale[GOLD, q] * mean[..., q]
        columns[f"sd({name})"] = spec.scale[GOLD, q] * sds[..., q]
    for a, b in combinations(range(len(names)), 2):
        columns[f"cor({names[a]},{names[b]})"] = covariance[..., a, b] / sds[..., a] / sds[..., b]
    return columns


def moment_draws(spec: SplineSpec, draws: SplineDraws) -> dict[str, Floats]:
    """Return the true values' moments over all persons, and then at fixed covariates."""
    mean, covariance = draws.moments()
    if spec.latent is None:
        return _moments(spec, mean, covariance)
    total = covariance + draws.shifts @ spec.latent.correlation @ draws.shifts.mT
    return _moments(spec, mean, total) | _moments(spec, None, covariance, "~residual")


def pool_persons(draws: SplineDraws, shifters: Floats) -> list[tuple[Floats, Floats]]:
    """Return, for each quantity, the mean covariates (K, sets) and shares of sets of persons."""
    found = []
    for shift in draws.shifts.mean(axis=0) @ shifters:
        values, sets = np.unique(shift, return_inverse=True)
        if len(values) > _MAX_SETS:
            # Half the cuts follow the bulk, and half the range, so that neither is blurred.
            shares = np.linspace(0, 1, _MAX_SETS // 2 + 1)[1:-1]
            cuts = np.append(np.quantile(shift, shares), values[0] + shares * np.ptp(values))
            sets = np.unique(np.searchsorted(np.sort(cuts), shift), return_inverse=True)[1]
        sizes = np.bincount(sets)
        means = np.array([np.bincount(sets, each) for each in shifters]) / sizes
        found.append((means, sizes / len(sets)))
    return found


def read_covariates(spec: SplineSpec, at: Any, context: Any) -> Floats:
    """Return the standardised covariates of the rows in `at`, of shape (K, rows)."""
    if spec.latent is None:
        raise ValueError(
            "at would be ignored: no covariate shifts this model's true values. Leave it out, or "
            "refit with latent=."
        )
    needed, at = spec.latent.variables, to_pandas(at)
    if isinstance(at, Mapping | pd.Series):
        if unknown := [name for name in dict(at) if name not in needed]:
            raise ValueError(f"at names {listing(unknown)}, but latent reads {listing(needed)}.")
        is_row = all(np.ndim(each) == 0 for each in dict(at).values())
        at = pd.DataFrame(dict(at), index=[0] if is_row else None)
    table = as_table(at) if isinstance(at, pd.DataFrame | np.ndarray) else None
    if (
        table is None
        or not len(table)
        or any(name not in table for name in needed)
        or not table.complete(needed).all()
    ):
        raise ValueError(
            f"at must be a dict or a frame with a value, not NaN, for each of {listing(needed)}."
        )
    return spec.latent.standardise(spec.latent.build(table, context))


def density(draws: SplineDraws, q: int, persons: tuple[Floats, Floats] | None, x: Floats) -> Floats:
    """Return quantity q's standardised density (S, len(x)), averaged over sets of `persons`."""
    means, sds = draws.means[:, :, q, None], np.linalg.norm(draws.roots[:, :, q], axis=2)[..., None]
    heights = draws.weights[..., None] / (np.sqrt(2 * np.pi) * sds)
    if persons is None:
        return (heights * np.exp(-0.5 * ((x - means) / sds) ** 2)).sum(axis=1)
    shifts, total = draws.shifts[:, q] @ persons[0], np.zeros((len(means), len(x)))
    for shift, share in zip(shifts.T, persons[1], strict=True):
        scores = (x - means - shift[:, None, None]) / sds
        total += share * (heights * np.exp(-0.5 * scores**2)).sum(axis=1)
    return total


def _relabel(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats, Floats]:
    """Reorder each draw's components to match their averages, which are then taken afresh."""
    from scipy.optimize import linear_sum_assignment

    rows, order = np.arange(len(weights))[:, None], np.argsort(-weights, axis=1)
    for step in range(_RELABELLINGS):
        # The first target is one draw: averages over unmatched labels would all look alike.
        used = slice(None) if step else [np.argsort(weights.max(axis=1))[len(weights) // 2]]
        w, m, c = (each[rows, order][used] for each in (weights, means, covariances))
        w = w.clip(1e-12, 1 - 1e-12)
        centre = np.einsum("sk,ska->ka", w / w.sum(axis=0), m)
        squares = c + (m - centre)[..., None] * (m - centre)[..., None, :]
        spread, share = np.einsum("sk,skab->kab", w / w.sum(axis=0), squares), w.mean(axis=0)
        inverse, previous = np.linalg.inv(spread), order.copy()
        # Component h's cost in place k: the cross-entropy of its weight, and of its normal.
        cost = np.einsum("shab,kab->shk", covariances, inverse) + np.linalg.slogdet(spread)[1]
        for k, each in enumerate(inverse):
            cost[..., k] += ((means - centre[k]) @ each * (means - centre[k])).sum(axis=2)
        cost = weights[..., None] * (0.5 * cost - np.log(share / (1 - share)))
        order = np.array([linear_sum_assignment(each.T)[1] for each in cost])
        if step and np.array_equal(order, previous):
            break
    order = order[:, np.argsort(-weights[rows, order].mean(axis=0))]
    return weights[rows, order], means[rows, order], covariances[rows, order]


def mixture_table(spec: SplineSpec, draws: SplineDraws) -> pd.DataFrame:
    """Return each component's weight and moments, the heaviest first."""
    if draws.weights.shape[1] > 1:
        draws = draws.take(spaced(len(draws.weights), min(len(draws.weights), _DRAWS)))
    weights, means, covariances = _relabel(draws.weights, draws.means, draws.roots @ draws.roots.mT)
    columns = {"weight": weights} | _moments(spec, means, covariances)
    levels = [range(weights.shape[1]), list(columns)]
    index = pd.MultiIndex.from_product(levels, names=["component", "parameter"])
    return draws_table(np.stack(list(columns.values()), axis=2).reshape(len(weights), -1), index)
