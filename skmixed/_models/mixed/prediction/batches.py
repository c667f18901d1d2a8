"""A sampler's means for a large batch of rows, without taking each row through every draw.

Each rule fills in the rows that it can vouch for, and leaves NaN in the others.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skmixed._engine.arrays import VALUES_IN_CACHE, Floats, Ints, floats, ints, on_cache_line
from skmixed._engine.links import LOG
from skmixed._models.mixed.engine.predictive.averages import normal_average
from skmixed._models.mixed.engine.predictive.medians import Medians
from skmixed._models.mixed.engine.predictive.nodes import (
    Terms,
    level_shapes,
    moment_nodes,
    shaped_nodes,
)
from skmixed._models.mixed.prediction.draws import (
    DRAWS_FOR_MEANS,
    Draws,
    select,
    widest_variance,
)
from skmixed._models.mixed.prediction.mixtures import at_own_levels
from skmixed._models.mixed.prediction.rows import AVERAGED, FITTED, GIVEN, EncodedRows
from skmixed._models.mixed.prediction.targets import Target
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed.families import Family

# Fewer rows do not repay the preparation, and fewer draws say too little about their shape.
_MANY_ROWS, _MANY_DRAWS = 10_000, 100
# The most that a neglected skewness may cost, in posterior sds of the row's mean.
_TOLERANCE = 0.015
# The skewness allowed for in whatever has not been measured.
_SKEWNESS = 0.3
# The widest predictor for the bins (a variance) and for three points (a fourth moment), and the
# widest posterior of the averaged effects' sd s, as a fourth moment over (1 + s^2)^2.
_BINNED, _THREE_POINTS, _UNSURE_SD = 16.0, 2.0, 0.2
# The cubic behind a median grows with the cube of this.
_MOST_PARAMETERS = 80


def is_large(fit: MixedFit, rows: EncodedRows) -> bool:
    """Say whether this module should take rows that are `alike`."""
    is_given = rows.take(slice(1)).uses(GIVEN).any()
    return len(rows) >= _MANY_ROWS and len(fit.kept) >= _MANY_DRAWS and not is_given


def batch_means(fit: MixedFit, rows: EncodedRows, link: int, event: bool = True) -> Floats:
    """Return each row's mean across draws, or its complement if not `event`."""
    if rows.take(slice(1)).uses(FITTED).any():
        fit, rows = at_own_levels(fit, rows)
    fitted, out = _terms(rows, FITTED), np.full(len(rows), np.nan)
    if len(fitted) == 1 and not _terms(rows, AVERAGED):
        out = _by_level(fit, rows, *fitted[0], link, event)
    for most in (DRAWS_FOR_MEANS, 4 * DRAWS_FOR_MEANS):
        if (left := np.isnan(out)).any():
            draws = select(fit, joint=bool(fitted), most=most)
            widest = widest_variance(fit, most, len(draws))
            out[left] = _by_moments(draws, rows.where(left), link, event, widest)
    return out


def batch_medians(fit: MixedFit, rows: EncodedRows, event: bool = True) -> Floats:
    """Return each row's median across draws of its mean under the log link."""
    draws, out = select(fit, joint=False), np.full(len(rows), np.nan)
    variances = _Variances(draws, rows)
    parameters = np.hstack([fit.parameters.coef, variances.table.T / 2])
    if _terms(rows, FITTED) or parameters.shape[1] > min(_MOST_PARAMETERS, len(draws) // 20):
        return out
    medians = Medians(parameters)
    for at in _chunks(len(rows), 2 * parameters.shape[1]):
        out[at] = medians(np.hstack([rows.X[at], variances.values(at)])) + rows.offset[at]
    return normal_average(LOG, out, None, event)


def under_log_link(
    fit: MixedFit, rows: EncodedRows, family: Family, target: Target
) -> tuple[MixedFit, EncodedRows] | None:
    """Restate a target as exp(eta), if it is the mean times a factor that all the rows share.

    The factor's log becomes one more coefficient. A constant zero inflation is of this kind.
    """
    is_unbounded = family.link_code == LOG and not family.is_proportion
    if not is_unbounded or not target.is_proportional or target.reads_size:
        return None
    own, etas = fit.parameters, []
    for (X, offset, Z), is_read in zip(rows.extras, target.reads[1:], strict=False):
        if is_read and ((X[0] != X).any() or np.ptp(offset) or any(each.any() for each in Z)):
            return None
        etas.append(own.coef @ X[0] + offset[0])
    ones, dispersion = np.ones(len(own.coef)), own.dispersion[:, rows.outcome[0]]
    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(target.function(ones, ones, dispersion, *family.extra_values(etas)))
    if not np.isfinite(logs).all():
        return None
    design = rows.design._replace(X=np.column_stack([rows.X, np.ones(len(rows))]))
    wider = replace(own, coef=np.column_stack([own.coef, logs]))
    return replace(fit, parameters=wider), rows.under(design)


def _chunks(n: int, width: int) -> Iterator[slice]:
    step = max(VALUES_IN_CACHE // width, 256)
    return (slice(start, start + step) for start in range(0, n, step))


def _terms(rows: EncodedRows, source: int) -> list[tuple[int, Floats, Ints]]:
    """Return each factor that has effects from this source, with its terms and codes."""
    every = ((f, rows.terms(f, source)) for f in range(len(rows.Z)))
    return [(f, *terms) for f, terms in every if terms]


class _Variances:
    """The variance of rows' averaged effects, as `values` (n, terms) times `table`."""

    def __init__(self, draws: Draws, rows: EncodedRows) -> None:
        self.parts, tables = [], [np.zeros((0, len(draws)))]
        for f, Z, _ in _terms(rows, AVERAGED):
            basis, covariances = draws.covariances[f]
            a, b = np.triu_indices(len(basis))
            self.parts.append((Z, basis, a, b))
            tables.append(covariances[a * len(basis) + b] * np.where(a == b, 1.0, 2.0)[:, None])
        self.table, self.blank = np.vstack(tables), rows.X[:, :0]

    def values(self, at: slice) -> Floats:
        """Return the products of pairs of some rows' terms."""
        found = [self.blank[at]]
        for Z, basis, a, b in self.parts:
            # BLAS would wake its threads for so thin a product, and take many times as long.
            columns = np.einsum("ka,nk->an", basis, Z[at])
            found.append((columns[a] * columns[b]).T)
        return np.hstack(found)


def _by_level(
    fit: MixedFit, rows: EncodedRows, f: int, Z: Floats, codes: Ints, link: int, event: bool
) -> Floats:
    """Average over one factor's fitted effects, by the shapes of their own posteriors."""
    coef, out = fit.parameters.coef, np.full(len(rows), np.nan)
    if coef.shape[1] + Z.shape[1] > len(fit.kept) // 2:
        return out
    shapes = level_shapes(coef[fit.kept], fit.effect_draws[f], np.ones(len(Z)) @ Z / len(Z))
    centre, effects = coef.mean(axis=0), floats(fit.effects[f])
    scores = (coef - centre) / (coef.std(axis=0) + 1e-300)
    skewness = np.abs((scores * scores * scores).mean(axis=0)).max(initial=_SKEWNESS)
    for at in _chunks(len(rows), len(shapes.weights) + len(centre)):
        X, terms, levels = rows.X[at], floats(Z[at]), ints(codes[at])
        nodes, spreads = np.empty((len(X), len(shapes.weights))), np.empty((2, len(X)))
        fixed = X @ centre + rows.offset[at], floats(X @ shapes.root.T)
        shaped_nodes(shapes, effects, *fixed, terms, levels, nodes, spreads)
        means = normal_average(link, nodes, None, event) @ shapes.weights
        variance, rest = spreads
        is_sure = rest * rest * rest < (6 * _TOLERANCE / skewness) ** 2 * variance
        out[at] = np.where(is_sure & (variance < _BINNED), means, np.nan)
    return out


def _by_moments(draws: Draws, rows: EncodedRows, link: int, event: bool, widest: float) -> Floats:
    """Average at three points that have the moments of a summary of the draws."""
    fitted, variances = _terms(rows, FITTED), _Variances(draws, rows)
    tables = [draws.effects[f].reshape(-1, len(draws)) for f, _, _ in fitted]
    tables.insert(0, draws.parameters.coef.T)
    starts = np.cumsum([len(each) for each in tables])
    predictor, variance = _centred(np.vstack(tables)), _centred(variances.table)
    width = rows.X.shape[1] + sum(Z.shape[1] for _, Z, _ in fitted) + len(variances.table) + 4
    space = np.zeros(width), np.zeros(width, np.int64), on_cache_line(np.zeros((2, len(draws))))
    out = np.empty(len(rows))
    for at in _chunks(len(rows), width):
        values = np.hstack([rows.X[at], *(Z[at] for _, Z, _ in fitted)]) if fitted else rows.X[at]
        none = np.zeros((len(values), 0), np.int64)
        index = [
            (start + Z.shape[1] * codes[at])[:, None] + np.arange(Z.shape[1])
            for start, (_, Z, codes) in zip(starts, fitted, strict=False)
        ]
        nodes, moments = np.empty((3, len(values), 3)), np.empty((5, len(values)))
        own = Terms(floats(values), ints(np.hstack([none, *index])), *predictor)
        averaged = Terms(floats(variances.values(at)), none, *variance)
        moment_nodes(own, averaged, *space, nodes, moments)
        if rows.offset[at].any():
            nodes[0] += rows.offset[at, None]
        means = normal_average(link, nodes[0], nodes[1] if variances.parts else None, event)
        second, third, fourth, sd, unsure = moments
        if variances.parts:
            # The averaged effects flatten the link, so that the predictor's skewness matters less.
            is_sure = third**2 <= (6 * _TOLERANCE * (1 + sd**2 / 3)) ** 2 * second
            is_sure &= unsure < _UNSURE_SD * (1 + sd**2) ** 2
        else:
            is_sure = fourth < _THREE_POINTS
        is_sure &= second <= widest
        out[at] = np.where(is_sure, (means * nodes[2]) @ np.ones(3), np.nan)
    return out


def _centred(table: Floats) -> tuple[Floats, Floats]:
    # The kernel pads a row's terms with the first of the table, so there must be one.
    table = table if len(table) else np.zeros((1, table.shape[1]))
    means = table.mean(axis=1)
    return on_cache_line(table - means[:, None]), means
