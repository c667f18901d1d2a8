"""Check the domain model's own priors against a short run under weak ones."""

from collections.abc import Callable

import numpy as np

from skmixed._core import prior_conflicts as conflicts
from skmixed._engine.arrays import Floats
from skmixed._models.domains.priors import ResolvedDomainPriors
from skmixed._models.domains.results import DomainColumns
from skmixed.priors import Normal


def check_priors(
    priors: ResolvedDomainPriors,
    columns: DomainColumns,
    labels: list[str],
    draws: Floats,
    redraw: Callable[[ResolvedDomainPriors], Floats],
) -> None:
    """Warn if the user's priors conflict with the data. `redraw` samples under other priors."""
    fitted = dict(zip(labels, draws.reshape(-1, len(labels)).T, strict=True))
    parameters, by_predictor = [], list(priors.described["coef_prior"].items())
    for column, k in columns.governed:
        name, prior = by_predictor[k]
        if isinstance(prior, Normal) and name in priors.own["coef_prior"]:
            parameters.append(conflicts.coefficient(labels[column], prior, fitted[labels[column]]))
    for argument in ("prior", "variance_prior"):
        for label in priors.own[argument]:
            prior, roots = priors.described[argument][label], np.sqrt(fitted[label])[:, None, None]
            parameters += conflicts.covariance([label], argument, prior, roots, power=2)
    if not any(each.is_suspect() for each in parameters):
        return
    values = dict(zip(labels, redraw(priors.weakened()).reshape(-1, len(labels)).T, strict=True))
    alone = {p.label: values[p.label] ** (1 / p.power) for p in parameters}
    data = {p.label: conflicts.PlausibleRange.of(alone[p.label], p.kind) for p in parameters}
    conflicts.judge(parameters, data, alone, "on the standardised scale, as these numbers are")
