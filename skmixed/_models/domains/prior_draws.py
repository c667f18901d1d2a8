"""The domain model's parameters and outcomes, drawn from its prior."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.prior_draws import PriorDrawer, Simulation
from skmixed._core.samples import check_samples
from skmixed._formula.frame import as_table
from skmixed._models.domains import prediction, results
from skmixed._models.domains.design import DomainSpec
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.factors import read_sites


def draw_parameters(
    spec: DomainSpec, described: dict[str, Any], shrink_domains: bool, drawer: PriorDrawer
) -> tuple[pd.DataFrame, results.DomainColumns]:
    """Return draws with the summary's labels, and where each parameter is among them."""
    sharing = [None if groups is None else groups.codes for groups in spec.sharing]
    layout = make_layout(spec.domains.codes, sharing, shrink_domains)
    labels, count, n_outcomes = results.variance_labels(spec), drawer.count, len(layout.domain)
    sds = np.zeros((count, len(labels)))
    for argument in ("prior", "variance_prior"):
        for label, prior in described[argument].items():
            sds[:, labels.index(label)] = drawer.sds(prior)

    def top_level(k: int) -> Any:
        return drawer.coefficients(described["coef_prior"][spec.predictors[k]])

    coefficients, uppers = [top_level(k) for k in layout.predictor[: layout.n_free]], []
    for i, k in enumerate(layout.predictor[layout.n_free :: n_outcomes]):
        pooled = sds[:, [2 * i]] * drawer.rng.standard_normal((count, layout.n_pooled))
        uppers.append(np.hstack([pooled, *(top_level(k) for _ in layout.upper[layout.n_pooled :])]))
        own = sds[:, [2 * i + 1]] * drawer.rng.standard_normal((count, n_outcomes))
        coefficients.append(uppers[-1] @ layout.upper + own)
    draws = np.hstack([*coefficients, *uppers, sds**2])
    values, names, columns = results.label_draws(spec, layout, draws, shrink_domains)
    return pd.DataFrame(values, columns=names), columns


def simulate_prior(
    model: Any, spec: DomainSpec, described: dict[str, Any], X: Any, y: Any, drawer: PriorDrawer
) -> Simulation:
    """Draw the parameters, and with each draw every person's outcomes."""
    parameters, columns = draw_parameters(spec, described, model.shrink_domains, drawer)
    check_samples(len(as_table(X)), len(spec.outcomes), drawer.count)
    population = results.population(spec, columns, parameters.to_numpy())
    sites = read_sites(spec.factors, X, "marginal")
    people = prediction.Persons(spec.design(X, model._context), "marginal", sites=sites)
    values = spec.for_user(prediction.sample_outcomes(population, people, drawer.rng))
    observed = spec.read_outcomes(X, y)[:, spec.order]
    return Simulation(parameters, values, observed, [spec.outcomes[j] for j in spec.order])
