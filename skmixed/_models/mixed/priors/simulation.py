"""A mixed model's parameters and responses, drawn from its prior."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._core.prior_draws import PriorDrawer, Simulation
from skmixed._core.proper import check_proper
from skmixed._core.samples import check_samples
from skmixed._engine.arrays import Floats
from skmixed._engine.families import held_dispersions
from skmixed._formula.messages import listing
from skmixed._models.mixed.design.factor_spec import FactorSpec
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.design.stand_ins import with_stand_ins
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.prediction.rows import read_rows
from skmixed._models.mixed.prediction.simulation import simulate
from skmixed._models.mixed.priors import keys, origins, residual
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed._models.mixed.priors.ordering import put_in_order
from skmixed._models.mixed.priors.resolve import ResolvedPriors, resolve_priors
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.results.log_prior import listed
from skmixed._models.mixed.results.scalars import coef_values
from skmixed._models.mixed.results.summary import (
    all_labels,
    shown_order,
    variance_rows,
    variance_values,
)
from skmixed._models.mixed.reweighting import MixedTraining
from skmixed._models.mixed.smooths.mean import with_drawn_curves
from skmixed.covariance._sized import Sized
from skmixed.priors._base import _same

if TYPE_CHECKING:
    from skmixed._models.mixed.fitting import BayesianModel


def draw_parameters(
    spec: DesignSpec,
    described: Mapping[str, Any],
    joint: JointPrior,
    centring: tuple[Floats, ...] | None,
    drawer: PriorDrawer,
    fitted: Floats | None = None,
) -> Parameters:
    """Draw from the priors. `fitted` dispersions serve a shrinkage prior where theirs has none."""
    roots = [_roots(each, listed(described["prior"][each.name]), drawer) for each in spec.factors]
    dispersion = np.column_stack(
        [
            np.ones(drawer.count) if prior is None else drawer.sds(prior).clip(1e-75, 1e75) ** 2
            for prior in residual.plain(spec, described)
        ]
    )
    dispersion = dispersion * held_dispersions(spec.families)
    residuals = residual.draw(spec, described, dispersion, drawer)
    noise = dispersion = np.pad(dispersion, [(0, 0), (0, len(spec.extras))], constant_values=1)
    if fitted is not None:
        noise = np.where(np.isnan(noise), np.resize(fitted, noise.shape), noise)
    coef, _ = joint.draw(noise, drawer.rng, drawer)
    for columns in spec.thresholds.values():
        put_in_order(joint, columns, coef, drawer.rng)
    moved = roots if centring is None else map(np.matmul, centring, roots)
    return Parameters(coef, tuple(moved), dispersion, residuals=residuals)


def _roots(factor: FactorSpec, priors: list[Any], drawer: PriorDrawer) -> Floats:
    roots = np.zeros((drawer.count, len(factor.terms), len(factor.terms)))
    for prior, block in zip(priors, factor.prior_slices, strict=True):
        roots[:, block, block] = drawer.roots(prior, block.stop - block.start)
    for own in factor.structured:
        part = roots[:, own.terms, own.terms]
        sds = np.diagonal(part, axis1=1, axis2=2)[:, own.sd_of]
        part[:] = sds[:, :, None] * _correlation_roots(own, drawer)
    return roots


def _correlation_roots(own: Sized, drawer: PriorDrawer) -> Floats:
    if not own.size:
        return own.root(np.empty(0))
    draws = residual.structure_draws(own, drawer)
    out = np.full((len(draws), own.k, own.k), np.nan)
    for i in np.flatnonzero(~np.isnan(draws[:, 0])):
        out[i] = own.root(draws[i])
    return out


def labelled(spec: DesignSpec, parameters: Parameters) -> pd.DataFrame:
    """Return draws with the summary's rows as columns."""
    rows = variance_rows(spec)
    values = np.hstack([coef_values(spec, parameters.coef), variance_values(rows, parameters)])
    return pd.DataFrame(values, columns=all_labels(spec)).iloc[:, shown_order(spec)]


class _Resolved(NamedTuple):
    spec: DesignSpec
    sizes: Floats
    centring: tuple[Floats, ...] | None
    priors: ResolvedPriors


def _resolved(model: "BayesianModel", X: Any, y: Any, sample_weight: Any) -> _Resolved:
    training = MixedTraining(model, X, y, sample_weight)
    spec, centring = training.spec, origins.centring(training.spec, training.problem, model.prior)
    problem = origins.centred(training.problem, centring)
    plain = keys.plain_fit(spec, problem, model.coef_prior)
    given = {
        name: getattr(model, name, None) for name in ("prior", "coef_prior", "dispersion_prior")
    }
    priors = resolve_priors(spec, problem, plain.weights, **given, plain=plain)
    check_proper(priors.described, "Drawing from the prior")
    return _Resolved(spec, problem.size, centring, priors)


def simulate_prior(
    model: "BayesianModel", X: Any, y: Any, sample_weight: Any, drawer: PriorDrawer
) -> Simulation:
    """Resolve the priors of a spare model as its fit would, and draw from them."""
    absent: list[str] = []
    if y is None:
        filled, y, absent = with_stand_ins(model._outcomes(), X, model._context, 0)
    if absent and any(family.is_ordinal for family in model._outcomes()["families"]):
        raise ValueError(
            f"An ordinal model takes its classes from the response, and X lacks {listing(absent)}. "
            "Pass a response in which each class occurs."
        )
    if absent:
        (spec, _, centring, priors), X = _without_response(model, X, sample_weight, absent), filled
    else:
        spec, _, centring, priors = _resolved(model, X, y, sample_weight)
    table, count = spec.table(X), drawer.count
    check_samples(len(table), len(spec.parts), count)
    drawn = draw_parameters(spec, priors.described, priors.coefficients, centring, drawer)
    effects = tuple(np.zeros((each.groups.n_levels, len(each.terms))) for each in spec.factors)
    rows, _ = read_rows(spec, model._context, table, effects="marginal", needs="size")
    fit = with_drawn_curves(spec, MixedFit(drawn, effects, (), np.arange(count), 1), drawer.rng)
    values = simulate(fit, spec.families, rows, None, None, drawer.rng)
    observed = spec.response(table, y, model._context)
    for j, part in enumerate(spec.parts):
        observed[:, j] = part.family.reported(observed[:, j])
        if absent and (y is not None or {*absent} & {*part.response.variables}):
            observed[:, j] = np.nan
    return Simulation(labelled(spec, drawn), values, observed, spec.outcomes)


def _without_response(
    model: "BayesianModel", X: Any, sample_weight: Any, absent: list[str]
) -> _Resolved:
    """Return the priors if two made-up responses give the same, and else say which need one."""
    found = []
    for variant in (1, 0):
        rows, y, _ = with_stand_ins(model._outcomes(), X, model._context, variant)
        # Warnings would be of the made-up values.
        with warnings.catch_warnings(action="ignore"):
            found.append(_resolved(model, rows, y, sample_weight))
    if not np.array_equal(found[0].sizes, found[1].sizes):
        raise ValueError(
            f"The trials are read from {listing(absent)}, which X lacks. Name a column of trials, "
            "as in trials='n', or pass the response."
        )
    first, second = (each.priors.described for each in found)
    if moved := [name for name in first if not _same(first[name], second[name])]:
        raise ValueError(
            f"The default or 'auto' scales of {listing(moved)} are taken from the response, and X "
            f"lacks {listing(absent)}. State those priors in numbers, as in Normal(0, 5) and "
            "HalfNormal(2), or pass the response, in X or as y."
        )
    return found[1]
