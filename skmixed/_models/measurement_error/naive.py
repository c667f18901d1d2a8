"""Least squares on the gold standard's person means: the naive fit, and a check of direction."""

import numpy as np
import pandas as pd

from skmixed._core.tables import wald_table
from skmixed._engine.arrays import Floats
from skmixed._formula.messages import warn
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures
from skmixed._models.measurement_error.results import original_coefficients

# How many standard errors against the declared direction call for a warning.
_SLOPE_SCORE = 3.0
_STEP_SCORE = 3.75
_PERSONS_PER_BIN = 15
_MAX_BINS = 8


def regress(design: Floats, y: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Fit the rows' regression from person means. Returns coefficients, influences and residuals.

    The influences' cross-product is the covariance with errors clustered by person.
    """
    solver = np.linalg.pinv(design * np.sqrt(counts)[:, None]) * np.sqrt(counts)
    coef = solver @ y
    residuals = y - design @ coef
    inflation = np.sqrt(len(y) / max(len(y) - design.shape[1], 1))
    return coef, (solver * residuals).T * inflation, residuals


def paired(spec: SplineSpec, measures: Measures, q: int) -> tuple[Floats, ...]:
    """Return the fixed columns, both means, and the cheap counts and squares, where both exist."""
    own = measures.take(np.flatnonzero((measures.counts[:, q] > 0).all(axis=0)))
    fixed = own.fixed[q, : len(spec.parts[q].terms.names)].T
    return fixed, *own.means[:, q], own.counts[CHEAP, q], own.squares[CHEAP, q]


def naive_table(spec: SplineSpec, measures: Measures) -> pd.DataFrame:
    """Regress each left side on the persons' mean gold standard and the covariates."""
    tables = []
    for q, part in enumerate(spec.parts):
        fixed, gold, cheap, counts, squares = paired(spec, measures, q)
        coef, influences, residuals = regress(np.column_stack([fixed, gold]), cheap, counts)
        shifted = np.vstack([coef, coef + influences])
        values = original_coefficients(spec, q, shifted[:, :-1], shifted[:, -1])
        se = np.linalg.norm(values[1:] - values[0], axis=0)
        names = ["Intercept", part.names[GOLD], *part.terms.names[1:]]
        index = [f"{part.names[CHEAP]}~{name}" for name in names]
        df = np.full(len(coef), float(len(gold) - len(coef)))
        table = wald_table(values[0], se, index, df=df)
        variance = (squares.sum() + counts @ residuals**2) / (counts.sum() - len(coef))
        label = f"sd({part.names[CHEAP]}~residual)"
        table.loc[label, "estimate"] = np.sqrt(variance) * spec.scale[CHEAP, q]
        tables.append(table)
    return pd.concat(tables)


def warn_if_against(spec: SplineSpec, measures: Measures, q: int, direction: int) -> None:
    """Warn if the left side clearly moves against `direction`, overall or between two ranges.

    Normal measurement error blurs a monotone curve but leaves it monotone.
    """
    fixed, gold, cheap, counts, _ = paired(spec, measures, q)
    (name, response), falls = spec.parts[q].names, "falls" if direction > 0 else "rises"
    coef, influences, _ = regress(np.column_stack([fixed, gold]), direction * cheap, counts)
    declared, other = ("increasing", "decreasing")[::direction]
    if len(gold) >= len(coef) + 6 and coef[-1] < -_SLOPE_SCORE * np.linalg.norm(influences[:, -1]):
        where, remedy = "overall", f"monotone={other!r} or None"
    else:
        n_bins = min(len(gold) // _PERSONS_PER_BIN, _MAX_BINS)
        cuts = np.quantile(gold, np.arange(1, n_bins) / n_bins)
        bins = np.unique(np.searchsorted(cuts, gold), return_inverse=True)[1]
        steps = bins[:, None] == np.arange(bins.max() + 1)
        coef, influences, _ = regress(np.hstack([steps, fixed[:, 1:]]), direction * cheap, counts)
        low, high = np.triu_indices(steps.shape[1], 1)
        se = np.linalg.norm(influences[:, low] - influences[:, high], axis=0)
        scores = (coef[low] - coef[high]) / np.maximum(se, 1e-12)
        if scores.max(initial=0.0) < _STEP_SCORE:
            return
        ends = [gold[bins == each[scores.argmax()]].mean() for each in (low, high)]
        start, end = spec.centre[GOLD, q] + spec.scale[GOLD, q] * np.array(ends)
        where, remedy = f"from about {start:.3g} to {end:.3g}", "monotone=None"
    warn(
        f"The data run against monotone={declared!r}: {response!r} {falls} with {name!r} {where}, "
        f"and the curve cannot follow it. Use {remedy}."
    )
