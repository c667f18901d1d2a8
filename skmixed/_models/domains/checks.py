"""What the data say without the domain model: separate regressions and residual correlations."""

import numpy as np
import pandas as pd

from skmixed._core import tables
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import tail_probability
from skmixed._formula.messages import listing, warn
from skmixed._models.domains.design import EXPOSURE, DomainSpec
from skmixed._models.domains.engine.persons import Population

# How many standard errors below zero a mean correlation must be to deserve a warning. Weakly
# related domains are common and do little harm, so they need more evidence than an outcome.
_OUTCOME_Z = 1.0
_DOMAIN_Z = 3.0


def separate_regressions(
    predictors: Floats, y: Floats, units: Floats
) -> tuple[pd.DataFrame, Floats]:
    """Regress each outcome on its own observed rows; return the slopes x `units`, and residuals.

    A slope is NaN where those rows cannot tell the exposure from the covariates.
    """
    estimate, se, df = np.full((3, y.shape[1]), np.nan)
    residuals, seen = np.full(y.shape, np.nan), ~np.isnan(y)
    covariates = np.delete(predictors, EXPOSURE, axis=1)
    for j in range(y.shape[1]):
        rows = seen[:, j]
        others, pair = covariates[rows], np.column_stack([predictors[rows, EXPOSURE], y[rows, j]])
        solution, _, rank, _ = np.linalg.lstsq(others, pair, rcond=1e-10)
        x, residual = (pair - others @ solution).T
        if x @ x > 1e-14 * len(x):
            estimate[j] = x @ residual / (x @ x)
            residual = residual - estimate[j] * x
            if len(x) > rank + 1:
                df[j] = len(x) - rank - 1
                se[j] = np.sqrt(residual @ residual / df[j] / (x @ x))
        residuals[rows, j] = residual
    table = tables.wald_table(estimate * units, se * np.abs(units), None, df=df)
    table = table[["estimate", "se", "lower", "upper"]].add_prefix("separate_")
    return table.assign(n=seen.sum(axis=0)), residuals


def pairwise_correlations(values: Floats, shared: Floats | None = None) -> tuple[Floats, Floats]:
    """Return each pair's correlation over the rows that have both, and the number of those rows.

    `shared` is the variance of an error that each row's values all lack.
    """
    seen = (~np.isnan(values)).astype(float)
    values = np.nan_to_num(values)
    counts = seen.T @ seen
    with np.errstate(divide="ignore", invalid="ignore"):
        means = values.T @ seen / counts
        variances = (values**2).T @ seen / counts - means**2
        covariances = values.T @ values / counts - means * means.T
        if shared is not None:
            lacking = seen.T * np.nan_to_num(shared) @ seen / counts
            variances, covariances = variances + lacking, covariances + lacking
        correlations = covariances / np.sqrt(variances * variances.T)
    defined = (counts > 2) & (variances > 1e-20) & (variances.T > 1e-20)
    return np.where(defined, np.clip(correlations, -1, 1), np.nan), counts


def _runs_against(sums: Floats, counts: Floats, tie_break: Floats, z: float) -> list[int]:
    """Return the items to reverse so that none correlates negatively with the rest.

    One reversed item drags down its neighbours' means, so they are reversed one at a time.
    """
    signs, spread = np.ones(len(sums)), np.sqrt(np.maximum(counts.sum(axis=1), 1))
    while True:
        scores = signs * (sums @ signs) / spread
        if scores.min() >= -z:
            return np.flatnonzero(signs < 0).tolist()
        worst = np.flatnonzero(scores <= scores.min() * (1 - 1e-9))
        signs[worst[np.argmin((signs * tie_break)[worst])]] *= -1


def warn_of_reversals(spec: DomainSpec, residuals: Floats) -> None:
    """Warn of outcomes that run against their domain, or domains that run against the others."""
    correlations, counts = pairwise_correlations(residuals)
    counts = np.where(np.isnan(correlations) | np.eye(len(counts), dtype=bool), 0.0, counts)
    sums, domain = np.nan_to_num(correlations) * counts, spec.domains.codes
    same = domain[:, None] == domain
    against = _runs_against(sums * same, counts * same, (sums * ~same).sum(axis=1), _OUTCOME_Z)
    signs = np.ones(len(domain))
    signs[against] = -1
    faults = []
    for j in against:
        mean = (sums * same)[j] @ signs / (counts * same)[j].sum()
        faults.append(
            f"The outcome {spec.outcomes[j]!r} runs against its domain "
            f"{spec.domains.names[domain[j]]!r} (mean residual correlation {mean:.2f})."
        )
    member = np.eye(len(spec.domains.names))[domain]
    between = member.T @ (sums * ~same * np.outer(signs, signs)) @ member
    # Pairs from the same two domains repeat one another, so count each person once.
    n_pairs = np.maximum(member.T @ (counts > 0) @ member, 1)
    persons = member.T @ (counts * ~same) @ member / n_pairs
    for d in _runs_against(between / n_pairs, persons, member.sum(axis=0), _DOMAIN_Z):
        signs[domain == d] *= -1
        faults.append(f"The domain {spec.domains.names[d]!r} runs against the other domains.")
    if faults:
        flipped = np.flatnonzero(signs * spec.y_scale < 0)
        more = f" So do {len(faults) - 5} more." if len(faults) > 5 else ""
        warn(
            f"{' '.join(faults[:5])}{more} The model cannot express negative correlation, and "
            "pools slopes as if larger meant the same in every outcome. If the scoring of "
            f"{listing(np.array(spec.outcomes, dtype=object)[signs < 0])} is reversed, set "
            f"flip={[spec.outcomes[j] for j in flipped]}."
        )


def correlation_table(
    spec: DomainSpec, population: Population, residuals: Floats, doubt: Floats | None, level: float
) -> pd.DataFrame:
    """Set each pair's implied residual correlation beside the observed one, in original signs.

    `doubt` is the posterior variance of the site effects that the residuals are net of.
    """
    tail = tail_probability(level)
    domain, signs = spec.domains.codes, np.sign(spec.y_scale)
    shared = population.subject + population.subject_domain[domain]
    scales = signs[:, None] / np.sqrt(shared + population.residual)
    rows = []
    for j in range(len(domain) - 1):
        covariance = np.where(domain[j + 1 :, None] == domain[j], shared[j], population.subject)
        implied = covariance * scales[j] * scales[j + 1 :]
        rows.append([implied.mean(axis=1), *np.quantile(implied, [tail, 1 - tail], axis=1)])
    first, second = np.triu_indices(len(domain), 1)
    names = np.array(spec.outcomes, dtype=object)
    index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["outcome", "other"])
    table = pd.DataFrame(np.hstack(rows).T, index=index, columns=["implied", "lower", "upper"])
    observed, counts = pairwise_correlations(residuals, doubt)
    return table.assign(
        observed=observed[first, second] * signs[first] * signs[second],
        n=counts[first, second].astype(int),
        same_domain=domain[first] == domain[second],
    )
