"""The measurement-error model's structure and priors, checked and laid out for the sampler."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from skmixed._engine import limits
from skmixed._engine.arrays import Floats, floats, ints
from skmixed._formula.arguments import check_count, check_option
from skmixed._formula.messages import listing
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws, SplinePriors
from skmixed.priors import Flat, InverseGamma, InverseWishart, Jeffreys, Normal
from skmixed.priors._assignment import coefficient_moments, is_built_in
from skmixed.priors._base import BlockScale, prior_table, resolve_block

_DIRECTIONS = {"increasing": 1, "decreasing": -1, None: 0}
_FIXED_SD, _SLOPE_SD = 5.0, 2.0
_COMPONENT_SCALE = 0.25
# What "empirical" scales take for an error variance.
_TYPICAL_ERROR = 0.01
# The default prior all but rules out an error variance below this.
_TINY_ERROR = 1e-4


def default_prior(name: str, n_quantities: int) -> Any:
    """Return the prior that None stands for, on the standardised scale."""
    return {
        "prior": InverseWishart(n_quantities + 2, _COMPONENT_SCALE),
        "coef_prior": Normal(),
        "mean_prior": Normal(0, 1),
        "dispersion_prior": InverseGamma(1, 0.001),
    }.get(name)


def _bounded(name: str, value: Any, least: int, most: int) -> int:
    count = check_count(name, value, least)
    if count > most:
        raise ValueError(f"{name}={count} is past the limit of {most}. Lower it.")
    return count


def _positive(name: str, value: Any, advice: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.{advice}")
    return float(value)


def check_structure(model: Any, n_quantities: int) -> dict[str, Any]:
    """Return an estimator's checked settings for the curves and the mixture."""
    monotone = model.monotone
    each = list(monotone) if isinstance(monotone, list | tuple) else [monotone] * n_quantities
    if len(each) != n_quantities:
        raise ValueError(
            f"monotone has {len(each)} entries for {n_quantities} formula(s). Give one value, or "
            "one for each formula."
        )
    for value in each:
        check_option("monotone", value, list(_DIRECTIONS))
    return {
        "degree": _bounded("degree", model.degree, 1, limits.MAX_SPLINE_DEGREE),
        "max_knots": _bounded("max_knots", model.max_knots, 0, limits.MAX_SPLINE_KNOTS),
        "knot_rate": _positive("knot_rate", model.knot_rate, " For no knots, set max_knots=0."),
        "n_components": _bounded(
            "n_components", model.n_components, 1, limits.MAX_MIXTURE_COMPONENTS
        ),
        "concentration": _positive("concentration", model.concentration),
        "direction": ints([_DIRECTIONS[value] for value in each]),
    }


def _coefficients(
    spec: SplineSpec, prior: Any, has_knots: bool
) -> tuple[list[str], Floats, Floats]:
    """Return each quantity's fixed coefficients and then its slopes: names, means and sds.

    Those of `latent` come last. A term may be named with its left side, or without it for every
    formula that has the term; it then stands for `latent`'s only if no formula has it.
    """
    names: list[str] = []
    terms: dict[str, list[int]] = {}
    auto = []
    for part in spec.parts:
        slope, own = f"me({part.names[GOLD]})", part.terms.names
        keys = {name: [j] for j, name in enumerate([*own, slope])} | part.terms.terms
        for key, columns in keys.items():
            for spelling in (key, f"{part.names[CHEAP]}~{key}"):
                terms.setdefault(spelling, []).extend(len(names) + j for j in columns)
        names += [f"{part.names[CHEAP]}~{name}" for name in [*own, slope]]
        auto += [_FIXED_SD] * len(own) + [_SLOPE_SD]
    in_formulas = set(terms)
    for gold, each in zip(spec.names(GOLD), spec.latent.terms if spec.latent else [], strict=False):
        keys = {name: [j] for j, name in enumerate(each.names)} | each.terms
        for key, columns in keys.items():
            for spelling in (key, f"me({gold})~{key}") if columns != [0] else ():
                if spelling not in in_formulas:
                    terms.setdefault(spelling, []).extend(len(names) + j - 1 for j in columns)
        names += [f"me({gold})~{name}" for name in each.names[1:]]
    auto += [_FIXED_SD] * (len(names) - len(auto))
    why = "The spline model integrates its coefficients out to choose the knots, so use Normal()."
    loc, scale, _ = coefficient_moments(prior, names, terms, auto, why)
    for name, sd, weak in zip(names, scale, auto, strict=True):
        if weak == _SLOPE_SD and has_knots and sd == np.inf:
            raise ValueError(
                f"coef_prior is Flat() on the slopes {name!r}, which leaves the posterior of the "
                "number of knots undefined. Use Normal(), or Flat() for the other terms alone, as "
                "in {'Intercept': Flat()}."
            )
    return names, loc, scale


def replicate_variances(measures: Measures) -> tuple[Floats, Floats]:
    """Return the variances within persons, 0 if replicates never differ, and their df: (2, Q)."""
    squares, df = measures.squares.sum(axis=2), np.maximum(measures.counts - 1, 0).sum(axis=2)
    return np.where(squares < 1e-18, 0.0, squares / np.maximum(df, 1)), df


def _dispersions(spec: SplineSpec, measures: Measures, prior: Any) -> dict[str, Any]:
    """Return the priors of the gold standards' error variances, then of the cheap measures'."""
    names, n_quantities = spec.names(GOLD) + spec.names(CHEAP), len(spec.parts)
    if isinstance(prior, Mapping):
        unknown = [key for key in prior if key not in names]
        if unknown:
            raise ValueError(
                f"dispersion_prior names {listing(unknown)}, which is no measure of this model. "
                f"Valid keys: {names}."
            )
        chosen = [prior.get(name) for name in names]
    elif isinstance(prior, list | tuple):
        if len(prior) != n_quantities:
            raise ValueError(
                f"dispersion_prior has {len(prior)} entries for {n_quantities} formula(s). Give "
                f"one prior, one for each formula, or a dict with keys among {names}."
            )
        chosen = [*prior, *prior]
    else:
        chosen = [prior] * len(names)
    resolved = {}
    variances, df = (each.ravel() for each in replicate_variances(measures))
    for name, each, variance, count in zip(names, chosen, variances, df, strict=True):
        if isinstance(each, Jeffreys) and not variance:
            raise ValueError(
                f"Jeffreys() gives an improper posterior for the error variance of {name!r}, which "
                "has no replicates. Use a proper prior, such as InverseGamma(1, 0.001)."
            )
        block = BlockScale(
            1,
            information=lambda: 1 / _TYPICAL_ERROR,
            label=f"the error variance of {name!r}",
            is_dispersion=True,
        )
        if each is None and 0 < variance < _TINY_ERROR and count >= 5:
            each = InverseGamma(1, variance)
        each = default_prior("dispersion_prior", n_quantities) if each is None else each
        resolved[name] = resolve_block(each, block, "dispersion_prior")
    return resolved


def _components(spec: SplineSpec, prior: Any) -> Any:
    size = len(spec.parts)
    if isinstance(prior, Mapping):
        valid = [] if spec.groups is None else [spec.groups.name]
        if any(key not in valid for key in prior):
            raise ValueError(
                f"prior names {listing(prior)}, but this model has one covariance prior, for the "
                f"mixture's components. Pass the prior itself; valid keys: {valid}."
            )
        prior = next(iter(prior.values()), None)
    block = BlockScale(
        size,
        information=lambda: np.eye(size) / _COMPONENT_SCALE,
        label="the covariance of the true values' components",
        terms=spec.names(GOLD),
    )
    return resolve_block(default_prior("prior", size) if prior is None else prior, block)


def _means(spec: SplineSpec, prior: Any, n_components: int) -> tuple[Floats, Floats]:
    """Return the mean and sd, for each quantity, of the prior on the components' means."""
    golds = spec.names(GOLD)
    if isinstance(prior, list | tuple) and len(prior) == len(golds):
        prior = dict(zip(golds, prior, strict=True))
    if not isinstance(prior, Mapping):
        shares = [(prior, golds)]
    elif unknown := [key for key in prior if key not in golds]:
        raise ValueError(
            f"mean_prior names {listing(unknown)}, which is no me() column. Valid keys: {golds}."
        )
    else:
        shares = [(prior.get(name), [name]) for name in golds]
    moments = []
    for each, names in shares:
        each = default_prior("mean_prior", len(golds)) if each is None else each
        if not is_built_in(each, Normal | Flat):
            raise ValueError(
                "mean_prior must be Normal(loc, scale) from skmixed.priors, a list with one for "
                f"each formula, or a dict of them by me() column; got {each!r}."
            )
        each._warn_of_unused()
        if isinstance(each, Normal):
            moments.append(each._moments(names, 1.0))
        elif n_components > 1:
            raise ValueError(
                "mean_prior=Flat() gives an improper posterior, since a component may be empty. "
                "Use Normal(), or n_components=1."
            )
        else:
            moments.append((np.zeros(len(names)), np.full(len(names), np.inf)))
    loc, scale = np.hstack(moments)
    return floats(loc), floats(scale)


def _by_name(names: list[str], loc: Floats, scale: Floats) -> dict[str, Any]:
    return {
        name: Flat() if sd == np.inf else Normal(float(mean), float(sd))
        for name, mean, sd in zip(names, loc, scale, strict=True)
    }


def resolve_spline_priors(
    spec: SplineSpec,
    measures: Measures,
    structure: dict[str, Any],
    *,
    prior: Any,
    coef_prior: Any,
    dispersion_prior: Any,
    mean_prior: Any,
) -> tuple[SplinePriors, dict[str, Any]]:
    """Return the sampler's priors, and `prior_`, which the constructor takes back."""
    size, n_fixed = len(spec.parts), ints([len(part.terms.names) for part in spec.parts])
    names, loc, scale = _coefficients(spec, coef_prior, structure["max_knots"] > 0)
    width = n_fixed.max() + structure["max_knots"] + structure["degree"]
    starts = np.cumsum(n_fixed + 1) - n_fixed - 1
    source = starts[:, None] + np.minimum(np.arange(width), n_fixed[:, None])
    components, dispersions = (
        _components(spec, prior),
        _dispersions(spec, measures, dispersion_prior),
    )
    rows = [(components, size), *((each, 1) for each in dispersions.values())]
    conjugate, df, scales = (
        np.zeros(len(rows), np.int64),
        np.zeros(len(rows)),
        np.zeros((len(rows), size, size)),
    )
    for row, (each, k) in enumerate(rows):
        form = each._conjugate(k)
        conjugate[row] = form is not None
        guide = (2.0, _TYPICAL_ERROR) if row else (size + 2.0, _COMPONENT_SCALE * np.eye(size))
        df[row], scales[row, :k, :k] = form or guide
    gold = np.where(measures.counts[GOLD] > 0, measures.means[GOLD], np.nan)
    mean_loc, mean_scale = _means(spec, mean_prior, structure["n_components"])
    shifts = slice((n_fixed + 1).sum(), None)
    engine = SplinePriors(
        **structure,
        n_fixed=n_fixed,
        bounds=floats(np.column_stack([np.nanmin(gold, axis=1), np.nanmax(gold, axis=1)])),
        coef_mean=floats(loc[source]),
        coef_precision=floats(scale[source] ** -2.0),
        table=prior_table(rows),
        conjugate=conjugate,
        df=df,
        scale=scales,
        mean_loc=mean_loc,
        mean_precision=mean_scale**-2.0,
        owners=ints([]) if spec.latent is None else spec.latent.owners,
        shift_mean=floats(loc[shifts]),
        shift_precision=floats(scale[shifts] ** -2.0),
    )
    return engine, {
        "prior": components,
        "coef_prior": _by_name(names, loc, scale),
        "dispersion_prior": dispersions,
        "mean_prior": _by_name(spec.names(GOLD), mean_loc, mean_scale),
    }


def log_prior(priors: SplinePriors, draws: SplineDraws) -> Floats:
    """Return each draw's log prior density, up to a constant, on the standardised scale."""
    squares = priors.mean_precision * (draws.means - priors.mean_loc) ** 2
    total = priors.table.evaluate(0, draws.roots).sum(axis=1) - 0.5 * squares.sum(axis=(1, 2))
    if draws.shifts is not None:
        total -= 0.5 * (draws.shifts.sum(axis=1) - priors.shift_mean) ** 2 @ priors.shift_precision
    # The sticks' Beta(1, concentration) densities multiply to a power of the last weight.
    total += (priors.concentration - 1) * np.log(draws.weights[:, -1].clip(1e-300))
    for row, sds in enumerate(draws.sds.reshape(len(total), -1).T, 1):
        total += priors.table.evaluate(row, sds[:, None, None])
    for q, n_fixed in enumerate(priors.n_fixed):
        k, mean, precision = draws.n_knots[:, q], priors.coef_mean[q], priors.coef_precision[q]
        total -= 0.5 * (draws.coef[:, q, :n_fixed] - mean[:n_fixed]) ** 2 @ precision[:n_fixed]
        # The Poisson's k! cancels against that of the ordered uniform knots.
        total += k * np.log(priors.knot_rate / np.ptp(priors.bounds[q]))
        if precision[-1] > 0:
            root, sign = np.sqrt(precision[-1]), priors.direction[q]
            each = (
                np.log(root / np.sqrt(2 * np.pi))
                - 0.5 * (root * (draws.slopes[:, q] - mean[-1])) ** 2
            )
            each -= special.log_ndtr(sign * mean[-1] * root) if sign else 0.0
            total += (each * (np.arange(each.shape[1]) < (k + priors.degree)[:, None])).sum(axis=1)
    return total
