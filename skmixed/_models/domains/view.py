"""What metrics, plots and searches see of a domain model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skmixed._core.prior_draws import PriorDrawer, Simulation, require_outcomes
from skmixed._core.proper import check_proper
from skmixed._core.protocols import Posterior, Spread
from skmixed._core.reweighting import Reweighted
from skmixed._core.scales import ScoredResponse
from skmixed._core.tables import draws_array
from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.sampling.bridge import Estimate
from skmixed._formula.arguments import seed_sequence
from skmixed._formula.formula import parse_formula
from skmixed._models.domains import prediction
from skmixed._models.domains import priors as domains_priors
from skmixed._models.domains.arguments import read_domains
from skmixed._models.domains.design import DomainSpec, has_outcome
from skmixed._models.domains.evidence import log_evidence
from skmixed._models.domains.fitting import DomainData
from skmixed._models.domains.prior_draws import draw_parameters, simulate_prior
from skmixed._models.domains.reweighting import DomainTraining

if TYPE_CHECKING:
    from skmixed._models.domains.estimator import DomainNestedRegressor

_MIN_POINTWISE_DRAWS = 400
_MAX_POINTWISE_VALUES = 20_000_000


class DomainView(Reweighted, Posterior):
    """Each row is a person, and so a unit."""

    model: "DomainNestedRegressor"

    def __init__(self, model: "DomainNestedRegressor") -> None:
        self.model = model

    @property
    def spec(self) -> DomainSpec:
        """What the fit learned of the design."""
        return self.model._spec

    def observed(self, X: Any, y: Any) -> Floats:
        return self.model._observed(X, y)

    def is_training_data(self, X: Any, y: Any) -> bool:
        return self.spec.fingerprint(X, y) == self.model._fingerprint

    def fitted_responses(self, X: Any, y: Any) -> list[ScoredResponse]:
        dropped = np.isnan(self.spec.design(X, self.model._context)).any(axis=1)
        dropped |= ~self.spec.complete(X)
        found = self.scored_responses(X, y)
        return [replace(each, values=np.where(dropped, np.nan, each.values)) for each in found]

    def log_evidence(
        self, X: Any, y: Any, weights: Floats | None, rng: np.random.Generator
    ) -> Estimate:
        people, outcomes, _, _, _, codes = self._training_rows(X, y, None)
        draws = self.model._columns, draws_array(self.draws())
        rows = people.predictors, outcomes, codes
        return log_evidence(self.spec, self.model.prior_, *draws, *rows, rng)

    def _training_rows(self, X: Any, y: Any, by: Any) -> tuple[Any, ...]:
        """Return `_scored` for the rows that the fit used, and their levels of each factor."""
        people, outcomes, units, index, jacobian = self.model._scored(X, y, by, as_fitted=True)
        codes = np.empty((len(people), 0), np.int64) if people.sites is None else people.sites.known
        return people, outcomes, units, index, jacobian, codes

    def training(self, X: Any, y: Any, weights: Floats | None) -> DomainTraining:
        return DomainTraining(self.model, X, y)

    def effect_bounds(self, factor: str, tail: float) -> Floats | None:
        names = [each.name for each in self.spec.factors]
        if factor not in names:
            return None
        draws = self.model._population(len(self.draws())).site_effects[names.index(factor)]
        return np.quantile(draws, [tail, 1 - tail], axis=1)[..., None]

    def factor_priors(self) -> dict[tuple[str, ...], Any]:
        # A single variance_prior also acts on the persons, whom every fold holds out.
        given, formula = self.model.variance_prior, self.model.formula
        keyed = given if isinstance(given, Mapping) else {}
        return {
            term.columns: keyed.get(f"var_group[{':'.join(term.columns)}]", keyed.get("var_group"))
            for term in parse_formula("." if formula is None else formula).random
        }

    def has_groups(self) -> bool:
        return False

    def unit_column(self, X: Any) -> None:
        return None

    def response_columns(self, X: Any) -> list[str]:
        return read_domains(self.model.domains)[0]

    def has_response(self, X: Any, y: Any) -> Bools:
        return has_outcome(X, y, self.response_columns(X))

    def scored_responses(self, X: Any, y: Any) -> list[ScoredResponse]:
        return list(map(ScoredResponse, self.model.outcomes_, self.model._observed(X, y).T))

    def pointwise_log_likelihood(self, X: Any, y: Any, by: Any) -> tuple[Floats, pd.Index]:
        people, outcomes, units, index, jacobian, _ = self._training_rows(X, y, by)
        used, units = np.unique(units, return_inverse=True)
        if people.sites is not None:
            people = replace(people, sites=people.sites.integrated_within(units))
        population = self.model._population(self._pointwise_draws())
        values = prediction.unit_log_likelihoods(population, people, outcomes, units, len(used))
        values += jacobian[used, None]
        return values.T.reshape(self.n_chains(), -1, len(used)), index[used]

    def replicates(self, X: Any, random_state: Any) -> Floats:
        people = self.model._persons(X, "conditional", None)
        most = _MAX_POINTWISE_VALUES // (len(people) * len(self.model.outcomes_))
        rng = np.random.default_rng(seed_sequence(random_state))
        values = prediction.sample_outcomes(self.model._population(max(most, 100)), people, rng)
        values = np.moveaxis(self.spec.for_user(values), -1, 0)
        return values.reshape(self.n_chains(), -1, *values.shape[1:])

    def _pointwise_draws(self) -> int:
        if self.spec.factors:
            return len(self.draws())  # All those at which the sites' effects were kept.
        return max(_MAX_POINTWISE_VALUES // self.model.n_obs_, _MIN_POINTWISE_DRAWS)

    def log_prior_parts(self, X: Any, y: Any) -> dict[str, Floats]:
        draws = self.model._spaced_draws(self._pointwise_draws())
        values = domains_priors.log_prior(self.model.prior_, self.model._columns, draws)
        return {"priors": values.reshape(self.n_chains(), -1)}

    def log_jacobians(self) -> dict[str, Floats]:
        draws = self.model._spaced_draws(self._pointwise_draws())
        variances = draws[:, self.model._columns.n_coefficients :]
        return {"priors": np.log(variances).sum(axis=1).reshape(self.n_chains(), -1) / 2}

    def spreads(self) -> dict[str, Spread]:
        labels = self.draws().columns[self.model._columns.n_coefficients :]
        return {name: Spread("variance", not name.startswith("var_residual")) for name in labels}

    def prior_draws(self, drawer: PriorDrawer) -> pd.DataFrame:
        shrinks = self.model._fitted_with["shrink_domains"]
        return draw_parameters(self.spec, self.model.prior_, shrinks, drawer)[0]

    def simulate_prior(self, X: Any, y: Any, sample_weight: Any, drawer: PriorDrawer) -> Simulation:
        require_outcomes(self, X, y, sample_weight)
        data = DomainData(self.model, X, y, self.model._context)
        spec, priors = data.spec, data.resolve(self.model)
        check_proper(priors.described, "Drawing from the prior")
        return simulate_prior(self.model, spec, priors.described, X, y, drawer)

    def standardised_slopes(self) -> tuple[Floats, Floats]:
        """Return each outcome's pooled and separate (estimate, lower, upper), as in `draws_`."""
        table, units = self.model.slopes_, self.spec.slope_units()[:, None]
        columns = ["estimate", "lower", "upper"]
        separate = [f"separate_{name}" for name in columns]
        return table[columns].to_numpy() / units, table[separate].to_numpy() / units
