"""The measurement-error model's parameters and left sides, drawn from its prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skmixed._core.prior_draws import PriorDrawer, Simulation
from skmixed._engine.arrays import Floats
from skmixed._formula.frame import Table
from skmixed._models.measurement_error import results
from skmixed._models.measurement_error.design.persons import read_persons
from skmixed._models.measurement_error.design.spec import CHEAP, SplineSpec
from skmixed._models.measurement_error.engine.model import SplineDraws
from skmixed.priors import Normal


def draw_parameters(
    spec: SplineSpec,
    described: dict[str, Any],
    structure: Mapping[str, Any],
    bounds: Floats,
    drawer: PriorDrawer,
) -> tuple[pd.DataFrame, SplineDraws]:
    """Return draws with the summary's labels, and as the engine holds them."""
    rng, count, size = drawer.rng, drawer.count, len(spec.parts)
    most, degree = structure["max_knots"], structure["degree"]
    choices = np.arange(most + 1)
    chances = special.softmax(stats.poisson.logpmf(choices, structure["knot_rate"]))
    n_knots = rng.choice(choices, (count, size), p=chances)
    places = np.where(choices < n_knots[..., None], rng.random((count, size, most + 1)), 1.0)
    places = np.concatenate([np.zeros((count, size, 1)), np.sort(places)], axis=2)
    edges = bounds[:, :1] * (1 - places) + bounds[:, 1:] * places

    coef = np.zeros((count, *spec.fixed_scale.shape))
    slopes, named = np.zeros((count, size, most + degree)), iter(described["coef_prior"].values())
    for q, part in enumerate(spec.parts):
        for j in range(len(part.terms.names)):
            coef[:, q, j] = drawer.coefficients(next(named))[:, 0]
        prior, sign = next(named), structure["direction"][q]
        own = drawer.coefficients(prior, most + degree)
        if sign and not np.isnan(own).any():
            # The normal, cut off at zero.
            logs = special.log_ndtr(sign * prior.loc / prior.scale) - rng.exponential(
                size=own.shape
            )
            own = prior.loc - sign * prior.scale * special.ndtri_exp(logs)
        slopes[:, q] = own * (np.arange(most + degree) < n_knots[:, [q]] + degree)

    sds = np.column_stack([drawer.sds(prior) for prior in described["dispersion_prior"].values()])
    sticks = rng.beta(1, structure["concentration"], (count, structure["n_components"]))
    sticks[:, -1] = 1.0
    weights = sticks.copy()
    weights[:, 1:] *= np.cumprod(1 - sticks[:, :-1], axis=1)
    # Older files have no entry for the means, which were always standard normal.
    centres = described.get("mean_prior") or dict.fromkeys(range(size), Normal(0, 1))
    means = np.dstack([drawer.coefficients(prior, len(weights.T)) for prior in centres.values()])
    shifts = None
    if spec.latent is not None:
        own = np.hstack([drawer.coefficients(prior) for prior in named])
        shifts = np.where(spec.latent.owners == np.arange(size)[:, None], own[:, None], 0.0)
    roots = [drawer.roots(described["prior"], size) for _ in weights.T]
    draws = SplineDraws(
        n_knots,
        edges,
        slopes,
        coef,
        sds.reshape(-1, 2, size),
        weights,
        means,
        np.stack(roots, 1),
        shifts,
    )
    return pd.DataFrame(results.label_draws(spec, draws, degree == 1 and most == 0)[0]), draws


def simulate_prior(
    spec: SplineSpec,
    drawn: tuple[pd.DataFrame, SplineDraws],
    table: Table,
    y: Any,
    context: Any,
    rng: np.random.Generator,
) -> Simulation:
    """With each draw, take every person's true values from the mixture, then the left sides."""
    (parameters, draws), (persons, index) = drawn, read_persons(spec, table)
    true = np.empty((*draws.n_knots.shape, len(index)))
    for x, weights, means, roots in zip(true, draws.weights, draws.means, draws.roots, strict=True):
        own = rng.choice(len(weights), len(index), p=weights)
        x[:] = (means[own] + (roots[own] @ rng.standard_normal((*x.T.shape, 1)))[..., 0]).T
    rows = spec.read(table, None, context, gold=False, cheap=False)
    fixed, true = rows.fixed, true[..., persons]
    if draws.shifts is not None:
        true += draws.shifts @ rows.shifters
    values = np.einsum("sqc,qcn->sqn", draws.coef * (np.arange(fixed.shape[1]) > 0), fixed)
    for q in range(len(spec.parts)):
        values[:, q] += draws.curve(q, true[:, q])
    values += draws.sds[:, CHEAP, :, None] * rng.standard_normal(values.shape)
    values = spec.centre[CHEAP, :, None] + spec.scale[CHEAP, :, None] * values
    return Simulation(parameters, values.T, spec.responses(table, y, context).T, spec.names(CHEAP))
