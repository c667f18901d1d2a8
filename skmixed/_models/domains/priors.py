"""The domain model's priors: the defaults, the scales behind "auto", and the refusals."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, floats, ints
from skmixed._formula.messages import listing, warn
from skmixed._models.domains.design import DomainRows, DomainSpec
from skmixed._models.domains.engine.chain import DomainPriors
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.tails import Tails, tails_of
from skmixed._models.domains.results import DomainColumns, has_variance, variance_labels
from skmixed.priors import CovariancePrior, Flat, HuangWand, InverseGamma, Normal, StudentT
from skmixed.priors._assignment import coefficient_moments
from skmixed.priors._base import BlockScale, Prior, prior_table, resolve_block

# All on the standardised scale.
_WHY_NOT = (
    "In the domain model a predictor's coefficients are normal within a hierarchy, which learns "
    "their shrinkage. Use Normal(), StudentT() or Flat(), with covariate_effects='shrunk' to "
    "shrink them."
)
_KINDS = Normal | StudentT | Flat
_COEFFICIENT_SD = 10.0
_WEAK_SD = 2.5
# The default on the person variances would hold up a residual variance below this.
_TINY_VARIANCE = 1e-3


def default_prior(name: str) -> Prior | None:
    """Return the prior that None stands for in the parameter `name`."""
    return {
        "prior": InverseGamma(0.5, 5e-5),
        "variance_prior": InverseGamma(0.5, 5e-3),
        "coef_prior": Normal(),
    }.get(name)


@dataclass(frozen=True)
class ResolvedDomainPriors:
    """The priors in numbers: `described` is the `prior_` attribute, and `engine` is for kernels.

    `own` lists, for each argument, the keys of `described` whose priors are not the default.
    """

    described: dict[str, Any]
    engine: DomainPriors
    own: dict[str, list[str]]
    tails: Tails | None

    def weakened(self) -> "ResolvedDomainPriors":
        """Return these priors for sampling, with weak ones in place of the user's."""
        variances = (
            (HuangWand(scale=_WEAK_SD) if label in self.own[name] else prior, 1)
            for name in ("prior", "variance_prior")
            for label, prior in self.described[name].items()
        )
        engine = self.engine._replace(
            means=np.zeros_like(self.engine.means),
            precisions=np.full_like(self.engine.precisions, _COEFFICIENT_SD**-2),
            table=prior_table(variances),
        )
        return replace(self, engine=engine, tails=None)

    def into_support(self, state: Floats) -> Floats:
        """Move each variance of a starting point to the nearest value that its prior allows."""
        if not self.engine.table.has_callbacks:
            return state
        priors = self.described["prior"] | self.described["variance_prior"]
        rows = self.engine.rows
        positions = len(state) - len(rows) + np.flatnonzero(rows >= 0)
        factors = np.exp(sorted(np.linspace(-25, 16, 4101), key=abs))
        for i, (label, prior) in zip(positions, priors.items(), strict=True):
            trials = (np.full((1, 1), state[i] * factor) for factor in factors)
            found = next((v for v in trials if prior._checked_logpdf(v) > -math.inf), None)
            if found is None:
                raise ValueError(
                    f"The prior {prior!r} allows no value of {label} that was tried, from 1e-10 to "
                    "1e4. This model's variances are on the standardised scale, mostly below 1."
                )
            state[i] = found.item()
        return state


def resolve_domain_priors(
    spec: DomainSpec,
    layout: ParameterLayout,
    rows: DomainRows,
    residuals: Floats,
    *,
    prior: Any,
    variance_prior: Any,
    coef_prior: Any,
) -> ResolvedDomainPriors:
    """Check the three prior parameters; `residuals` are those of the separate regressions."""
    present, n_slope = has_variance(spec, layout), 2 * layout.n_shrunk
    labels, information = variance_labels(spec), _information(layout, residuals)
    described: dict[str, Any] = {}
    own: dict[str, list[str]] = {}
    least = 1 / information[-len(layout.domain) :].max()
    # A level's information is that on r, summed over its persons.
    sizes = [len(residuals) / each.n_levels for each in spec.factors]
    information = np.append(information, information[n_slope] * np.array(sizes))
    for name, given, part in [
        ("prior", prior, range(n_slope)),
        ("variance_prior", variance_prior, range(n_slope, len(labels))),
    ]:
        wanted = {labels[i]: information[i] for i in part if present[i]}
        default: Any = default_prior(name)
        if name == "variance_prior" and least < _TINY_VARIANCE:
            default = default._with(scale=default.scale * least)
        described[name] = _variance_priors(name, given, default, wanted)
        own[name] = [label for label, each in described[name].items() if each != default]
    each = [*described["prior"].values(), *described["variance_prior"].values()]

    loc, sd, df = coefficient_moments(
        coef_prior, spec.predictors, spec.terms.terms, _COEFFICIENT_SD, _WHY_NOT, _KINDS
    )
    described["coef_prior"] = dict(zip(spec.predictors, map(_described, loc, sd, df), strict=True))
    is_own = (loc != 0) | (sd != _COEFFICIENT_SD)
    own["coef_prior"] = [spec.predictors[k] for k in np.flatnonzero(is_own)]
    _check_identified(spec, layout, rows, sd)
    shrunk = layout.predictor[layout.n_free :: len(layout.domain)]
    owner = np.append(layout.predictor, np.repeat(shrunk, len(layout.upper)))
    engine = DomainPriors(
        means=floats(loc[owner]),
        precisions=floats(sd[owner] ** -2),
        table=prior_table((resolved, 1) for resolved in each),
        rows=ints(np.where(present, np.cumsum(present) - 1, -1)),
    )
    return ResolvedDomainPriors(described, engine, own, tails_of(layout, df))


def _described(loc: float, scale: float, df: float) -> Prior:
    if np.isinf(scale):
        return Flat()
    return Normal(loc, scale) if np.isinf(df) else StudentT(df, loc, scale)


def _information(layout: ParameterLayout, residuals: Floats) -> Floats:
    """Return each variance's A: the mean of Z'WZ over its effects, in the separate regressions."""
    counts = (~np.isnan(residuals)).sum(axis=0)
    spare = np.maximum(counts - len(layout.position), 1)
    variances = np.nansum(residuals**2, axis=0) / spare
    weights = 1 / np.where(variances > 1e-12, variances, 1.0)
    by_domain, n = np.bincount(layout.domain, counts * weights), len(residuals)
    slopes = np.tile([by_domain.mean(), (counts * weights).mean()], layout.n_shrunk)
    return np.concatenate([slopes, [by_domain.sum() / n], by_domain / n, weights])


def _variance_priors(
    parameter: str, given: Any, default: Any, information: dict[str, float]
) -> dict[str, CovariancePrior]:
    """Resolve one prior for each label. A dict is keyed by label, with or without its brackets."""
    stems = {label: label.partition("[")[0] for label in information}
    valid = list(dict.fromkeys([*stems.values(), *stems]))
    if isinstance(given, list | tuple):
        raise ValueError(
            f"{parameter} must be one prior, or a dict keyed by {listing(valid)}; got a list. To "
            "compare several priors, use skmixed.model_selection.PriorSearchCV."
        )
    keyed = given if isinstance(given, Mapping) else dict.fromkeys(valid, given)
    for key in keyed:
        if key not in valid:
            raise ValueError(
                f"{parameter} names {key!r}, which is none of the variances that it governs in "
                f"this model. Valid keys: {valid}."
            )
    resolved = {}
    for label, stem in stems.items():
        options = (keyed.get(label), keyed.get(stem), default)
        scale = BlockScale(1, _WEAK_SD, functools.partial(float, information[label]), label)
        chosen = next(option for option in options if option is not None)
        resolved[label] = resolve_block(chosen, scale, parameter)
    return resolved


def _check_identified(
    spec: DomainSpec, layout: ParameterLayout, rows: DomainRows, sd: Floats
) -> None:
    """Report coefficients that missing outcomes leave to their prior alone."""
    seen = ~np.isnan(rows.y)
    if seen.all():
        return
    # A shrunk predictor borrows from other outcomes, so only its top level must be determined.
    position = layout.position.copy()
    for k, groups in enumerate(spec.sharing):
        if groups is None:
            position[k] = position[k, 0] + (0 if layout.n_pooled else layout.domain)
    used, position = np.unique(position, return_inverse=True)
    position, gram = position.reshape(layout.position.shape), np.zeros((len(used), len(used)))
    # The predictors as a whole have full rank: measure each subset of rows against them.
    whole = np.zeros_like(gram)
    everyone = rows.predictors.T @ rows.predictors
    for j, own in enumerate(position.T):
        subset = rows.predictors[seen[:, j]]
        gram[np.ix_(own, own)] += subset.T @ subset
        whole[np.ix_(own, own)] += everyone
    values, vectors = np.linalg.eigh(gram)
    lost = values < 1e-7 * np.einsum("ik,ik->k", vectors, whole @ vectors)
    free = np.linalg.norm(vectors[:, lost], axis=1) > 1e-4
    if not free.any():
        return
    predictors, outcomes = (np.flatnonzero(free[position].any(axis=axis)) for axis in (1, 0))
    cause = (
        f"Among the rows that have {listing(spec.outcomes[j] for j in outcomes)}, the predictors "
        f"{listing(spec.predictors[k] for k in predictors)} are collinear"
    )
    remedy = "Drop a covariate, or share its effect more widely with covariate_effects"
    if np.isinf(sd[predictors]).all():
        raise ValueError(f"{cause}, so a flat coef_prior gives an improper posterior. {remedy}.")
    warn(f"{cause}, so only the prior separates their coefficients. {remedy}.")


def log_prior(described: dict[str, Any], columns: DomainColumns, draws: Floats) -> Floats:
    """Return the log density of labelled draws under the priors that the user can set.

    The normal distributions of shrunk slopes given their variances are left out, as are persons'.
    """
    total = np.zeros(len(draws))
    priors = (described["prior"] | described["variance_prior"]).values()
    for prior, values in zip(priors, draws[:, columns.n_coefficients :].T, strict=True):
        if prior._density(1).function is None:
            total += prior.logpdf(values[:, None, None])
        else:
            total += [prior._checked_logpdf(matrix) for matrix in values[:, None, None]]
    by_predictor = list(described["coef_prior"].values())
    for column, k in columns.governed:
        if isinstance(prior := by_predictor[k], Normal | StudentT):
            total += prior.logpdf(draws[:, column])
    return total
