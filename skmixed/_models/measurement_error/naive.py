"""Least squares on the gold standard's person means: the naive fit, and checks of the model."""

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core.tables import wald_table
from skmixed._engine.arrays import Floats
from skmixed._formula.messages import listing, warn
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures
from skmixed._models.measurement_error.results import original_coefficients

# How many standard errors against the declared direction call for a warning.
_SLOPE_SCORE = 3.0
_STEP_SCORE = 3.75
_PERSONS_PER_BIN = 15
_MAX_BINS = 8
# A dependence on covariates calls for a warning if it is this unlikely by chance, over all terms,
# and explains this share of the gold standard's variance.
_DEPENDENCE_LEVEL = 1e-4
_DEPENDENCE_SHARE = 0.005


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


def latent_design(spec: SplineSpec, measures: Measures, q: int) -> Floats:
    """Return an intercept and the columns that shift quantity q, with a row for each person."""
    own = [] if spec.latent is None else measures.shifters[spec.latent.owners == q]
    return np.column_stack([np.ones(measures.counts.shape[2]), *own])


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


def _basis(columns: Floats) -> Floats:
    """Return orthonormal columns that span what standardised ones do, rounding errors aside."""
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-7 * np.sqrt(len(columns))]


def warn_if_dependent(spec: SplineSpec, measures: Measures, q: int) -> None:
    """Warn if the gold standard clearly depends on a term of its formula that `latent` lacks.

    Each term gets a score test whose variance allows for unequal noise, as from unequal replicates.
    """
    part, both = spec.parts[q], (measures.counts[:, q] > 0).all(axis=0)
    known = _basis(latent_design(spec, measures, q)[both])
    values = np.column_stack([measures.means[GOLD, q], measures.fixed[q].T])[both]
    values -= known @ (known.T @ values)
    gold, fixed, found = values[:, 0], values[:, 1:], {}
    terms = {term: columns for term, columns in part.terms.terms.items() if columns != [0]}
    for term, columns in terms.items():
        added = _basis(fixed[:, columns])
        scores = _basis(added * gold[:, None] * np.sqrt(len(gold)))
        if scores.size:
            chance = special.chdtrc(scores.shape[1], (scores.sum(axis=0) ** 2).sum())
            share = ((gold @ added) ** 2).sum() / (gold @ gold)
            if chance * len(terms) < _DEPENDENCE_LEVEL and share > _DEPENDENCE_SHARE:
                found[term] = share
    if found:
        (name, response), strongest = part.names, max(found, key=found.__getitem__)
        present = [] if spec.latent is None else list(spec.latent.terms[q].terms)[1:]
        warn(
            f"The gold standard {name!r} depends on {listing(found)}, which latent leaves out "
            f"({strongest} explains {found[strongest]:.0%} of its variance). The true values are "
            "taken as independent of what is left out, so the curve, the covariates' effects on "
            f"{response!r} and calibration can be biased. Use "
            f"latent={' + '.join([*present, *found])!r}."
        )
