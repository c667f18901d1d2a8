"""The domain model's draws as labelled parameters, and the tables made from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skmixed._core import tables
from skmixed._engine.arrays import Floats, Ints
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
    variances : ndarray of shape (1 + D + J,)
        The person variances; -1 for one that is fixed at zero.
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
    ]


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
    present = layout.has_variance()
    variances = np.where(present, len(labels) + np.cumsum(present) - 1, -1)
    columns = DomainColumns(
        position, variances[2 * layout.n_shrunk :], len(labels), np.array(governed)
    )
    parts.append(draws[..., layout.sections()[2].start :][..., present])
    labels += [label for label, kept in zip(variance_labels(spec), present, strict=True) if kept]
    return np.concatenate(parts, axis=-1), labels, columns


def population(spec: DomainSpec, columns: DomainColumns, draws: Floats) -> Population:
    """Arrange labelled draws of shape (draws, parameters) for work on persons."""
    values = draws.T
    variances = np.where(columns.variances[:, None] < 0, 0.0, values[columns.variances])
    first = 1 + len(spec.domains.names)
    coefficients = np.ascontiguousarray(values[columns.coefficients.T])
    return Population(
        spec.domains.codes, coefficients, variances[0], variances[1:first], variances[first:]
    )


def original_coefficients(spec: DomainSpec, b: Floats) -> tuple[Floats, Floats]:
    """Return `coef_` and `intercept_` from the standardised P x J matrix B."""
    slopes = b[EXPOSURE:].T * spec.y_scale[:, None] / spec.x_scale
    intercepts = spec.y_mean + spec.y_scale * b[INTERCEPT] - slopes @ spec.x_mean
    return slopes[spec.order], intercepts[spec.order]


def slopes_table(spec: DomainSpec, slopes: Floats, separate: pd.DataFrame) -> pd.DataFrame:
    """Set the pooled slopes, draws by outcomes, beside the separate ones, in original units."""
    index = pd.Index(spec.outcomes, name="outcome")
    pooled = tables.draws_table(slopes * spec.slope_units(), index)
    pooled.insert(0, "domain", [spec.domains.names[code] for code in spec.domains.codes])
    return pd.concat([pooled, separate.set_axis(index)], axis=1)


def effect_names(spec: DomainSpec) -> list[str]:
    """Name a person's effects: r, then each u_d."""
    return ["Intercept", *(f"domain[{name}]" for name in spec.domains.names)]
