"""A measurement-error posterior as tables in the data's own units."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core import columns as by_column
from skmixed._core.tables import draws_table
from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints, spaced
from skmixed._formula.frame import to_pandas
from skmixed._formula.messages import listing
from skmixed._formula.syntax import parse
from skmixed._models.measurement_error import population
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.engine.sampler import SplinePosterior

_GRID_POINTS = 101
_CURVE_DRAWS = 20
_KNOT_BINS = 20
# A density sums over at most this many pairs of a draw and a set of persons.
_DENSITY_TERMS = 64_000


def original_coefficients(spec: SplineSpec, q: int, coef: Floats, slope: Floats | None) -> Floats:
    """Map (..., C) fixed coefficients, and a line's slope, to: intercept, slope, covariates.

    Without a slope, the intercept is the curve's height at the gold standard's mean.
    """
    width = len(spec.parts[q].terms.names)
    effects = coef[..., :width] * spec.scale[CHEAP, q] / spec.fixed_scale[q, :width]
    intercept = spec.centre[CHEAP, q] + effects[..., 0] - effects @ spec.fixed_centre[q, :width]
    if slope is None:
        return np.concatenate([intercept[..., None], effects[..., 1:]], axis=-1)
    slope = slope * spec.scale[CHEAP, q] / spec.scale[GOLD, q]
    line = np.stack([intercept - slope * spec.centre[GOLD, q], slope], axis=-1)
    return np.concatenate([line, effects[..., 1:]], axis=-1)


def label_draws(
    spec: SplineSpec, draws: SplineDraws, is_line: bool
) -> tuple[dict[str, Floats], int]:
    """Return the draws of each of the summary's rows, and how many of those are coefficients."""
    columns: dict[str, Floats] = {}
    for q, part in enumerate(spec.parts):
        gold, cheap = part.names
        names = ["Intercept", *[f"me({gold})"] * is_line, *part.terms.names[1:]]
        slope = draws.slopes[:, q, 0] if is_line else None
        values = original_coefficients(spec, q, draws.coef[:, q], slope)
        columns |= {f"{cheap}~{name}": each for name, each in zip(names, values.T, strict=True)}
    columns |= population.shift_draws(spec, draws)
    n_coefficients = len(columns)
    for q, part in enumerate(spec.parts):
        for measure in (CHEAP, GOLD):
            sds = draws.sds[:, measure, q] * spec.scale[measure, q]
            columns[f"sd({part.names[measure]}~residual)"] = sds
    for q, name in enumerate(spec.names(CHEAP)):
        columns[f"n_knots({name})"] = draws.n_knots[:, q].astype(float)
    return columns | population.moment_draws(spec, draws), n_coefficients


def plain_coefficients(
    spec: SplineSpec, labelled: pd.Series
) -> tuple[Floats, Any, list[str | None]]:
    """Return `coef_`, `intercept_`, and the column of X that each term is, if it is one."""
    rows, plain = [], dict[str, str | None]()
    for part in spec.parts:
        terms = ["Intercept", f"me({part.names[GOLD]})", *part.terms.names[1:]]
        gold = parse(part.measures[GOLD].expression)
        own = [gold.value if gold.kind == "name" else None, *by_column.plain_columns(part.terms)]
        plain |= dict(zip(terms[1:], own, strict=True))
        labels = {term: f"{part.names[CHEAP]}~{term}" for term in terms}
        rows.append({term: labelled[label] for term, label in labels.items() if label in labelled})
    table = pd.DataFrame(rows).fillna(0.0)
    values, columns = table.to_numpy(copy=True), [plain[term] for term in table.columns[1:]]
    if spec.is_list:
        return values[:, 1:], values[:, 0], columns
    return values[0, 1:], float(values[0, 0]), columns


def column_variances(
    spec: SplineSpec, posterior: SplinePosterior, measures: Measures
) -> dict[str, float]:
    """Return the variance over persons of each column's standardised terms, or of its curve."""
    found, draws = [], posterior.draws
    some = draws.take(spaced(len(draws.coef), _CURVE_DRAWS))
    for q, part in enumerate(spec.parts):
        seen = measures.counts[CHEAP, q] > 0
        curve = some.curve(q, posterior.latent_mean[q, seen]).mean(axis=0)
        others = dict.fromkeys(part.measures[GOLD].variables, curve)
        X, coef = measures.fixed[q].T[seen], draws.coef[:, q].mean(axis=0)
        found.append(by_column.variances(part.terms, X, coef, others=others))
        if spec.latent is not None:
            own = spec.latent.owners == q
            X = np.insert(measures.shifters[own].T, 0, 1.0, axis=1)
            coef = np.insert(draws.shifts[:, q, own].mean(axis=0), 0, 0.0)
            for name, variance in by_column.variances(spec.latent.terms[q], X, coef).items():
                found[q][name] = found[q].get(name, 0.0) + variance
    return by_column.pooled(found)


def latent_covariance(golds: list[str], means: pd.Series) -> pd.DataFrame:
    """Return the true values' covariance from the posterior means of its sds and correlations."""
    sds, matrix = np.array([means[f"sd(me({name}))"] for name in golds]), np.eye(len(golds))
    for a, b in combinations(range(len(golds)), 2):
        matrix[a, b] = matrix[b, a] = means[f"cor(me({golds[a]}),me({golds[b]}))"]
    return pd.DataFrame(matrix * np.outer(sds, sds), golds, golds)


def in_units(table: pd.DataFrame, centre: float, scale: float) -> pd.DataFrame:
    """Return a table of standardised estimates in the data's units."""
    return table * scale + centre * (table.columns != "se")


def latent_tables(
    spec: SplineSpec, posterior: SplinePosterior, order: Ints, index: pd.Index
) -> dict[str, pd.DataFrame]:
    """Return the training persons' true values."""
    tables = {}
    for q, name in enumerate(spec.names(GOLD)):
        table = draws_table(posterior.latent[:, q, order].astype(float), index)
        table["estimate"] = posterior.latent_mean[q, order]
        table["se"] = posterior.latent_sd[q, order]
        tables[name] = in_units(table, spec.centre[GOLD, q], spec.scale[GOLD, q])
    return tables


def knot_probabilities(spec: SplineSpec, draws: SplineDraws, max_knots: int) -> pd.DataFrame:
    """Return the posterior probability of each number of knots, for each left side."""
    shares = [np.bincount(each, minlength=max_knots + 1) / len(each) for each in draws.n_knots.T]
    index = pd.RangeIndex(max_knots + 1, name="n_knots")
    return pd.DataFrame(np.transpose(shares), index, spec.names(CHEAP))


def knot_places(
    spec: SplineSpec, draws: SplineDraws, max_knots: int, rate: float
) -> dict[str, pd.DataFrame]:
    """Return the probability of a knot in each of some equal stretches, beside the prior's."""
    counts, tables = np.arange(max_knots + 1), {}
    chances = special.softmax(counts * np.log(rate) - special.gammaln(counts + 1))
    prior = chances @ (1 - (1 - 1 / _KNOT_BINS) ** counts)
    for q, name in enumerate(spec.names(GOLD)):
        knots, (start, end) = draws.edges[:, q, 1:], draws.edges[0, q, [0, -1]]
        cuts = np.linspace(start, end, _KNOT_BINS + 1)
        # The padding, at the upper end, falls in no stretch.
        found = [
            ((low <= knots) & (knots < high)).any(axis=1).mean() for low, high in pairwise(cuts)
        ]
        cuts = spec.centre[GOLD, q] + spec.scale[GOLD, q] * cuts
        columns = {"start": cuts[:-1], "end": cuts[1:], "probability": found, "prior": prior}
        tables[name] = pd.DataFrame(columns, pd.Index((cuts[:-1] + cuts[1:]) / 2, name=name))
    return tables


def read_points(spec: SplineSpec, draws: SplineDraws, x: Any, margin: float) -> dict[int, pd.Index]:
    """Return the true values asked for, by quantity; by default a grid over the training range."""
    golds = spec.names(GOLD)
    x = to_pandas(x)
    if isinstance(x, Mapping | pd.DataFrame):
        asked = dict(x.items())
        unknown = [name for name in asked if name not in golds]
        if unknown or not asked:
            raise ValueError(
                f"x must be keyed by the me() columns {listing(golds)}; got {listing(asked)}."
            )
    else:
        asked = dict.fromkeys(golds, x)
    points = {}
    for name, values in asked.items():
        q = golds.index(name)
        if values is None:
            low, high = spec.centre[GOLD, q] + spec.scale[GOLD, q] * draws.edges[0, q, [0, -1]]
            reach = margin * (high - low)
            values = np.linspace(low - reach, high + reach, _GRID_POINTS)
        try:
            values = np.atleast_1d(np.array(values, dtype=float))
        except (TypeError, ValueError):
            values = None
        if values is None or values.ndim > 1 or np.isinf(values).any():
            raise ValueError(
                f"x must be a one-dimensional array of finite true values of {name!r}, or a dict "
                "of such arrays by me() column."
            )
        points[q] = pd.Index(values, name=name)
    return points


def _by_batch(function: Any, x: Floats, cost: int, index: pd.Index, level: float) -> pd.DataFrame:
    """Summarise function(x), of shape (draws, points), in bounded memory."""
    step = max(VALUES_AT_ONCE // cost, 1)
    parts = [slice(start, start + step) for start in range(0, max(len(x), 1), step)]
    return pd.concat([draws_table(function(x[part]), index[part], level) for part in parts])


def curve_table(
    spec: SplineSpec, draws: SplineDraws, q: int, points: pd.Index, level: float
) -> pd.DataFrame:
    """Return a curve with its pointwise band, at the covariates' training means."""
    x = (points.to_numpy() - spec.centre[GOLD, q]) / spec.scale[GOLD, q]
    table = _by_batch(lambda part: draws.curve(q, part), x, len(draws.sds), points, level)
    return in_units(table, spec.centre[CHEAP, q], spec.scale[CHEAP, q])


def density_table(
    spec: SplineSpec,
    draws: SplineDraws,
    q: int,
    points: pd.Index,
    level: float,
    persons: tuple[Floats, Floats] | None,
) -> pd.DataFrame:
    """Return the density of one quantity's true values among `persons`, with its pointwise band."""
    if persons is not None and len(persons[1]) * len(draws.sds) > _DENSITY_TERMS:
        draws = draws.take(spaced(len(draws.sds), _DENSITY_TERMS // len(persons[1])))
    x = (points.to_numpy() - spec.centre[GOLD, q]) / spec.scale[GOLD, q]
    density = partial(population.density, draws, q, persons)
    return _by_batch(density, x, draws.weights.size, points, level) / spec.scale[GOLD, q]
