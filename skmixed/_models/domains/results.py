"""The domain model's draws as labelled parameters, and the tables made from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skmixed._core import tables
from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._models.domains.arguments import OutcomeGroups
from skmixed._models.domains.design import EXPOSURE, INTERCEPT, DomainSpec
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.persons import Population


@dataclass(frozen=True)
class DomainColumns:
    """Where the parameters are among the columns of `draws_`.

    Attributes
    ----------
    coefficients : ndarray of shape (P, J)
        Each predictor's coefficient on each outcome.
    variances : ndarray of shape (1 + D + J + factors,)
        The person variances, then the factors'; -1 for one that is fixed at zero.
    n_coefficients : int
        The columns before the first variance.
    governed : ndarray of shape (columns, 2)
        The columns on which `coef_prior` acts, each with its predictor.
    """

    coefficients: Ints
    variances: Ints
    n_coefficients: int
    governed: Ints


def variance_labels(spec: DomainSpec) -> list[str]:
    """Name the variances of a draw, whether or not the model has them."""
    labels = []
    for k, (name, groups) in enumerate(zip(spec.predictors, spec.sharing, strict=True)):
        if groups is None:
            pattern = "var_slope_{}" if k == EXPOSURE else "var_covariate_{}[{}]"
            labels += [pattern.format(level, name) for level in ("domain", "outcome")]
    return [
        *labels,
        "var_subject",
        *(f"var_subject_domain[{name}]" for name in spec.domains.names),
        *(f"var_residual[{name}]" for name in spec.outcomes),
        *(f"var_group[{each.name}]" for each in spec.factors),
    ]


def has_variance(spec: DomainSpec, layout: ParameterLayout) -> Bools:
    """Say which of those variances are in the model."""
    return np.append(layout.has_variance(), np.ones(len(spec.factors), bool))


def _coefficient_labels(spec: DomainSpec, k: int, groups: OutcomeGroups | None) -> list[str]:
    names = spec.outcomes if groups is None else groups.names
    if k in (INTERCEPT, EXPOSURE):
        return [f"{'slope' if k == EXPOSURE else 'intercept'}[{name}]" for name in names]
    if names == [None]:
        return [f"covariate[{spec.predictors[k]}]"]
    return [f"covariate[{name},{spec.predictors[k]}]" for name in names]


def label_draws(
    spec: DomainSpec, layout: ParameterLayout, draws: Floats, shrink_domains: bool
) -> tuple[Floats, list[str], DomainColumns]:
    """Turn the engine's draws into the summary's rows: exposure, covariates, then the rest."""
    coefficients, uppers, _, _ = (draws[..., part] for part in layout.sections())
    each_upper = iter(np.split(uppers, layout.n_shrunk, axis=-1))
    parts, labels, governed = [], list[str](), list[tuple[int, int]]()
    position = np.empty_like(layout.position)
    for k in [*range(EXPOSURE, len(spec.predictors)), INTERCEPT]:
        name, groups, first = spec.predictors[k], spec.sharing[k], len(labels)
        if groups is None:
            upper = next(each_upper)
            if shrink_domains:
                parts.append(upper[..., -1:])
                labels.append("overall_slope" if k == EXPOSURE else f"overall_covariate[{name}]")
            parts.append(upper[..., :-1] + upper[..., -1:] if layout.n_pooled else upper)
            pattern = "domain_slope[{}]" if k == EXPOSURE else "domain_covariate[{},{}]"
            labels += [pattern.format(domain, name) for domain in spec.domains.names]
        own, codes = np.unique(layout.position[k], return_inverse=True)
        position[k] = len(labels) + codes
        parts.append(coefficients[..., own])
        labels += _coefficient_labels(spec, k, groups)
        count = len(layout.upper) - layout.n_pooled if groups is None else len(own)
        governed += [(column, k) for column in range(first, first + count)]
    present = has_variance(spec, layout)
    variances = np.where(present, len(labels) + np.cumsum(present) - 1, -1)
    columns = DomainColumns(
        position, variances[2 * layout.n_shrunk :], len(labels), np.array(governed)
    )
    parts.append(draws[..., layout.sections()[2].start :][..., present])
    labels += [label for label, kept in zip(variance_labels(spec), present, strict=True) if kept]
    return np.concatenate(parts, axis=-1), labels, columns


def population(
    spec: DomainSpec, columns: DomainColumns, draws: Floats, site_effects: Floats | None = None
) -> Population:
    """Arrange labelled draws, (draws, parameters), and any effects, (draws, levels), for work."""
    values = draws.T
    variances = np.where(columns.variances[:, None] < 0, 0.0, values[columns.variances])
    first = 1 + len(spec.domains.names)
    shared, residual, between = np.split(variances, [first, first + len(spec.outcomes)])
    coefficients = np.ascontiguousarray(values[columns.coefficients.T])
    if site_effects is None:
        site_effects = np.empty((len(draws), 0))
    effects = by_factor(spec, np.ascontiguousarray(site_effects.T))
    return Population(
        spec.domains.codes, coefficients, shared[0], shared[1:], residual, tuple(between), effects
    )


def by_factor(spec: DomainSpec, effects: Floats) -> tuple[Floats, ...]:
    """Split the first axis, of every factor's levels, by factor."""
    return tuple(
        np.split(effects, np.cumsum([each.n_levels for each in spec.factors], dtype=int))[:-1]
    )


def original_coefficients(spec: DomainSpec, b: Floats) -> tuple[Floats, Floats]:
    """Return `coef_` and `intercept_` from the standardised P x J matrix B."""
    slopes = b[EXPOSURE:].T * spec.y_scale[:, None] / spec.x_scale
    intercepts = spec.y_mean + spec.y_scale * b[INTERCEPT] - slopes @ spec.x_mean
    return slopes[spec.order], intercepts[spec.order]


def slopes_table(
    spec: DomainSpec, columns: DomainColumns, draws: pd.DataFrame, separate: pd.DataFrame
) -> pd.DataFrame:
    """Set the pooled slopes and their deviations beside the separate ones, in original units."""
    index, units = pd.Index(spec.outcomes, name="outcome"), spec.slope_units()
    slopes = draws.to_numpy()[:, columns.coefficients[EXPOSURE]]
    pooled = tables.draws_table(slopes * units, index)
    names = [spec.domains.names[code] for code in spec.domains.codes]
    pooled.insert(0, "domain", names)
    above = draws[[f"domain_slope[{name}]" for name in names]].to_numpy()
    deviations = {"deviation": slopes - above}
    if "overall_slope" in draws:
        deviations["domain_deviation"] = above - draws[["overall_slope"]].to_numpy()
    # Released columns keep their positions, so later ones go after them.
    parts = [pooled, separate.set_axis(index)]
    for name, values in deviations.items():
        labels = [name, f"{name}_se", f"{name}_lower", f"{name}_upper"]
        parts.append(tables.draws_table(values * units, index).set_axis(labels, axis=1))
    return pd.concat(parts, axis=1)


def site_tables(
    spec: DomainSpec, variances: Floats, effects: Floats
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Return the factors' entries of `covariance_` and of `random_effects_`."""
    covariances, means, term = {}, {}, ["Intercept"]
    for factor, variance, own in zip(
        spec.factors, variances, by_factor(spec, effects), strict=True
    ):
        covariances[factor.name] = pd.DataFrame(variance, term, term)
        index = pd.Index(factor.labels, name=factor.name, tupleize_cols=False)
        means[factor.name] = pd.DataFrame(own, index, term)
    return covariances, means


def effect_names(spec: DomainSpec) -> list[str]:
    """Name a person's effects: r, then each u_d."""
    return ["Intercept", *(f"domain[{name}]" for name in spec.domains.names)]
