"""Check the measurement-error model's own priors against the bounds that moments give."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from skmixed._core import prior_conflicts as conflicts
from skmixed._core.prior_conflicts import PlausibleRange
from skmixed._formula.messages import warn
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws
from skmixed._models.measurement_error.naive import latent_design, paired, regress
from skmixed._models.measurement_error.priors import replicate_variances
from skmixed.priors import Normal


def check_priors(
    spec: SplineSpec,
    measures: Measures,
    described: Mapping[str, Any],
    given: Collection[str],
    draws: SplineDraws,
) -> None:
    """Warn if the priors from the arguments named in `given` conflict with the data.

    No run under weak priors could say what the data do: without replicates they give only bounds.
    """
    if given:
        parameters, data = _describe(spec, measures, described, draws)
        own = [each for each in parameters if each.argument in given]
        conflicts.judge(own, data, units="on the standardised scale, as these numbers are")


@np.errstate(all="ignore")
def _describe(
    spec: SplineSpec, measures: Measures, described: Mapping[str, Any], draws: SplineDraws
) -> tuple[list[conflicts.Parameter], dict[str, PlausibleRange]]:
    """Return the parameters, and what the data say of each, given enough persons."""
    parameters, data = [], dict[str, PlausibleRange]()
    golds, (variances, df) = spec.names(GOLD), replicate_variances(measures)
    sds = [f"sd(me({name})) within a component" for name in golds]
    heaviest = np.arange(len(draws.roots)), draws.weights.argmax(axis=1)
    for q, part in enumerate(spec.parts):
        fixed, gold, cheap, counts, _ = paired(spec, measures, q)
        names = [*part.terms.names, f"me({golds[q]})"]
        if len(gold) < len(names) + 3:
            return [], {}
        # The true line lies between the regressions of each measure on the other.
        naive, influences, residuals = regress(np.column_stack([fixed, gold]), cheap, counts)
        turned = regress(np.column_stack([fixed, cheap]), gold, counts)[0]
        reverse = np.append(-turned[:-1], 1.0) / turned[-1]
        low, high = np.sort([naive, reverse], axis=0)
        errors = np.linalg.norm(influences, axis=0)
        errors[0] = np.hypot(errors[0], residuals.std())  # A curve bends away from the line.
        is_used = np.arange(draws.slopes.shape[2]) < (draws.n_knots[:, q, None] + draws.degree)
        values = [*draws.coef[:, q, : len(names) - 1].T, draws.slopes[:, q].mean(1, where=is_used)]
        for j, name in enumerate(names):
            label = f"{part.names[CHEAP]}~{name}"
            data[label] = PlausibleRange(low[j], high[j], errors[j], errors[j])
            if isinstance(prior := described["coef_prior"][label], Normal):
                parameters.append(conflicts.coefficient(label, prior, values[j]))

        # A standardised measure's variance is 1, which its error and the truth share.
        for measure, name in enumerate(part.names):
            label, prior = f"sd({name}~residual)", described["dispersion_prior"][name]
            roots = draws.sds[:, measure, q, None, None]
            parameters += conflicts.covariance([label], "dispersion_prior", prior, roots)
            if variances[measure, q] > 0:
                sd = variances[measure, q] ** 0.5
                data[label] = _sd(sd, sd, df[measure, q])
            else:
                data[label] = _sd(0.0, 1.0, len(gold) - 1)
        is_normal = draws.weights.shape[1] == 1
        # Covariates in `latent` take their part of the spread from the components.
        is_whole = is_normal and (spec.latent is None or q not in spec.latent.owners)
        least = abs(np.corrcoef(gold, cheap)[0, 1]) * gold.std() if is_whole else 0.0
        data[sds[q]] = _sd(least, max(least, 1.0), len(gold) - 1)

        label, prior = f"mean(me({golds[q]})) of a component", described["mean_prior"][golds[q]]
        data |= _regression(spec, measures, q, label, is_normal)
        if isinstance(prior, Normal):
            if not is_normal:
                _warn_if_outside(prior, golds[q], *draws.edges[0, q, [0, -1]])
            mean = conflicts.coefficient(label, prior, draws.means[heaviest][:, q])
            parameters.append(replace(mean, argument="mean_prior"))

    if spec.latent is not None:
        for j, (q, name) in enumerate(zip(spec.latent.owners, spec.latent.names, strict=True)):
            label = f"me({golds[q]})~{name}"
            if isinstance(prior := described["coef_prior"][label], Normal):
                parameters.append(conflicts.coefficient(label, prior, draws.shifts[:, q, j]))
    largest = draws.roots[heaviest]
    labels = [*sds, *map(str, combinations(golds, 2))]
    parameters += conflicts.covariance(labels, "prior", described["prior"], largest)[: len(sds)]
    return parameters, data


def _warn_if_outside(prior: Normal, gold: str, low: float, high: float) -> None:
    """Catch a prior in the wrong units, which moves no estimate but keeps components empty."""
    if not 2 * low < prior.loc < 2 * high:
        warn(
            f"mean_prior, {prior!r}, is centred far from every person's {gold!r}, so the mixture "
            "can hardly use its components. Priors are on the standardised scale, where the "
            f"persons lie between {low:.2g} and {high:.2g}. Restate it, or leave it as None."
        )


def _regression(
    spec: SplineSpec, measures: Measures, q: int, mean: str, is_normal: bool
) -> dict[str, PlausibleRange]:
    """Return what the gold standard says of a component's `mean`, and of the shifts."""
    seen, gold = measures.counts[GOLD, q] > 0, spec.names(GOLD)[q]
    names = [] if spec.latent is None else spec.latent.terms[q].names[1:]
    design = latent_design(spec, measures, q)[seen]
    coef, influences, residuals = regress(
        design, measures.means[GOLD, q, seen], np.ones(seen.sum())
    )
    plain = residuals.std() * np.linalg.norm(np.linalg.pinv(design), axis=1)
    errors = np.maximum(np.linalg.norm(influences, axis=0), plain)
    labels = [mean, *(f"me({gold})~{name}" for name in names)]
    found = {
        label: PlausibleRange(value, value, error, error)
        for label, value, error in zip(labels, coef, errors, strict=True)
    }
    if not is_normal:  # One of several components may lie anywhere among the persons.
        low, high = coef[0] + np.quantile(residuals, [0.05, 0.95])
        found[mean] = PlausibleRange(low, high, errors[0], errors[0])
    return found


def _sd(low: float, high: float, df: float) -> PlausibleRange:
    """Return the evidence of sample sds on `df` degrees of freedom, matched three errors out."""
    shrunk, grown = np.sqrt(df / special.chdtri(df, special.ndtr([-3.0, 3.0])))
    return PlausibleRange(low, high, low * (1 - shrunk) / 3, np.log(grown) / 3, is_sd=True)
