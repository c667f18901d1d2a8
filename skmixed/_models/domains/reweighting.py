"""The domain model's priors as terms, so that a search can reweight its draws."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from skmixed._core.reweighting import (
    Density,
    Picks,
    Training,
    coefficient_density,
    covariance_density,
    signature,
)
from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints
from skmixed._formula.names import check_context
from skmixed._models.domains import prediction, results
from skmixed._models.domains.conflicts import check_priors
from skmixed._models.domains.fitting import DomainData


class DomainTraining(Training):
    """The terms are the variances, and then the coefficients that `coef_prior` governs."""

    def __init__(self, model: Any, X: Any, y: Any) -> None:
        self.data = data = DomainData(model, X, y, dict(check_context(model.context)))
        none = np.ones((1, data.layout.sections()[-1].stop + len(data.spec.factors)))
        self.labels, self.columns = results.label_draws(
            data.spec, data.layout, none, model.shrink_domains
        )[1:]
        self._weak_runs: dict[Hashable, Floats] = {}

    def resolve(self, model: Any) -> list[Density]:
        described = self.data.resolve(model).described
        variances = described["prior"] | described["variance_prior"]
        by_predictor = list(described["coef_prior"].values())
        parts = [(by_predictor[k], [j]) for j, k in enumerate(self.columns.governed[:, 1])]
        return [
            *(covariance_density(each, 1) for each in variances.values()),
            coefficient_density(parts, len(parts)),
        ]

    def values(self, fitted: Any) -> list[Floats]:
        draws = fitted.draws_.to_numpy()
        sds = np.sqrt(draws[:, self.columns.n_coefficients :])
        return [*sds.T[:, :, None, None], draws[:, self.columns.governed[:, 0]]]

    def check(self, model: Any, picks: Picks) -> None:
        priors = self.data.resolve(model)

        def redraw(weak: Any) -> Floats:
            if (key := signature(priors.own)) not in self._weak_runs:
                self._weak_runs[key] = self.data.short_run(weak, model._settings())
            return self._weak_runs[key]

        draws = np.concatenate([fitted.draws_.to_numpy()[at] for fitted, at in picks])
        check_priors(priors, self.columns, self.labels, draws, redraw)

    def held_out(
        self, fitted: Any, X: Any, y: Any, by: str | None, weights: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        people, outcomes, units, _, jacobian = fitted._scored(X, y, by)
        at, population = fitted._usable_positions(), fitted._population(len(fitted.draws_))
        used, own = np.unique(units, return_inverse=True)
        step = max(VALUES_AT_ONCE // len(at), 1)
        for first in range(0, len(used), step):
            some, rows = used[first : first + step], np.flatnonzero(own // step == first // step)
            values = prediction.unit_log_likelihoods(
                population, people.take(rows), outcomes[rows], own[rows] - first, len(some)
            )
            yield at, some, values.T + jacobian[some]
