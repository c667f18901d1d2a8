"""What metrics, plots and searches see of a measurement-error model."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core.prior_draws import PriorDrawer, Simulation, require_outcomes
from skmixed._core.proper import check_proper
from skmixed._core.protocols import Posterior, Spread
from skmixed._core.reweighting import Reweighted
from skmixed._core.scales import ScoredResponse
from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.sampling.bridge import Estimate
from skmixed._formula.arguments import seed_sequence
from skmixed._formula.frame import as_table
from skmixed._formula.left_sides import response_columns
from skmixed._models.measurement_error.design.build import has_measure, read_formulas
from skmixed._models.measurement_error.design.persons import read_persons
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.prior_draws import draw_parameters, simulate_prior
from skmixed._models.measurement_error.priors import check_structure
from skmixed._models.measurement_error.reweighting import SplineTraining

if TYPE_CHECKING:
    from skmixed._models.measurement_error.estimator import MeasurementErrorSplineRegressor


class SplineView(Reweighted, Posterior):
    """A person's rows are a unit, and their true values are their effects."""

    model: "MeasurementErrorSplineRegressor"

    def __init__(self, model: "MeasurementErrorSplineRegressor") -> None:
        self.model = model

    @property
    def spec(self) -> SplineSpec:
        """What the fit learned of the design."""
        return self.model._spec

    def unit_column(self, X: Any) -> str | None:
        return self.model.group

    def response_columns(self, X: Any) -> list[str]:
        return response_columns(
            [each.text for each in read_formulas(self.model.formula)], X, self.model.context
        )

    def has_response(self, X: Any, y: Any) -> Bools:
        return has_measure(self.model.formula, X, y, self.model.context)

    def observed(self, X: Any, y: Any = None) -> Floats:
        table = self.model._table(X)
        return self.spec.responses(table, y, self.model._context).T

    def scored_responses(self, X: Any, y: Any) -> list[ScoredResponse]:
        table, spec, context, found = self.model._table(X), self.spec, self.model._context, []
        rows = spec.without_copies(spec.read(table, y, context), read_persons(spec, table)[0])
        for q, cheap in enumerate(spec.responses(table, y, context)):
            part = spec.parts[q]
            for m, values in ((GOLD, part.measures[GOLD].build(table, context)), (CHEAP, cheap)):
                scored = np.where(np.isnan(rows.values[m, q]), np.nan, values)
                left = None if m == CHEAP and part.takes_y else part.measures[m]
                found.append(ScoredResponse(part.names[m], scored, False, left, table, context))
        return found

    def replicates(self, X: Any, random_state: Any) -> Floats:
        table, rows, history = self.model._predictors(X, "conditional", None)
        rng = np.random.default_rng(seed_sequence(random_state))
        values = self.model._simulate(
            np.arange(len(self.model._posterior.kept)), table, rows, history, rng
        )
        shape = self.n_chains(), -1, len(table), len(self.spec.parts)
        return np.moveaxis(values, -1, 0).reshape(shape)

    def pointwise_log_likelihood(
        self, X: Any, y: Any = None, by: Any = "auto"
    ) -> tuple[Floats, pd.Index]:
        """Return (chains, draws, units) over evenly spaced draws, and the units that can be scored.

        Single rows are scored given their person's true values; larger units integrate them out.
        """
        table, n_chains = self.model._table(X), self.n_chains()
        keep = self.spec.usable(self.spec.read(table, y, self.model._context), table)[1]
        if y is not None:
            y = pd.DataFrame(self.observed(table, y)[keep], columns=self.spec.names(CHEAP))
        effects = "conditional" if by is None else "marginal"
        sample = self.model._sample(len(self.model._posterior.kept))
        index, batches = self.model._log_likelihoods(sample, table.take(keep), y, by, effects, None)
        if isinstance(index, pd.RangeIndex):
            index = pd.Index(np.flatnonzero(keep), name=index.name)
        values = np.hstack(list(batches))
        # A row that holds only copies is 0.
        scored = ~np.isnan(values[0]) & values.any(axis=0)
        return values[:, scored].reshape(n_chains, -1, scored.sum()), index[scored]

    def is_training_data(self, X: Any, y: Any) -> bool:
        model = self.model
        return self.spec.fingerprint(model._table(X), y, model._context) == model._fingerprint

    def log_evidence(
        self, X: Any, y: Any, weights: Floats | None, rng: np.random.Generator
    ) -> Estimate:
        raise ValueError(
            "The measurement-error model has no log evidence: its draws differ in their number of "
            "knots, and bridge sampling needs one set of parameters. Compare such models by loo or "
            "compare."
        )

    def training(self, X: Any, y: Any, weights: Floats | None) -> SplineTraining:
        return SplineTraining(self.model, X, y)

    def has_groups(self) -> bool:
        return self.model._fitted_with.get("group") is not None

    def log_prior_parts(self, X: Any, y: Any) -> dict[str, Floats]:
        return {"priors": self.model._log_priors.reshape(self.n_chains(), -1)}

    def log_jacobians(self) -> dict[str, Floats]:
        draws = self.model._posterior.draws.take(self.model._posterior.kept)
        components = np.log(np.linalg.norm(draws.roots, axis=-1)).sum(axis=(1, 2))
        total = len(self.spec.parts) * components + np.log(draws.sds).sum(axis=(1, 2))
        return {"priors": total.reshape(self.n_chains(), -1)}

    def spreads(self) -> dict[str, Spread]:
        kinds = {"sd": "sd", "cor": "correlation"}
        stems = {name: name.partition("(")[0] for name in self.draws().columns}
        return {name: Spread(kinds[stem], False) for name, stem in stems.items() if stem in kinds}

    def prior_draws(self, drawer: PriorDrawer) -> pd.DataFrame:
        structure = check_structure(
            SimpleNamespace(**self.model._fitted_with), len(self.spec.parts)
        )
        bounds = self.model._posterior.draws.edges[0][:, [0, -1]]
        return draw_parameters(self.spec, self.model.prior_, structure, bounds, drawer)[0]

    def simulate_prior(self, X: Any, y: Any, sample_weight: Any, drawer: PriorDrawer) -> Simulation:
        require_outcomes(self, X, y, sample_weight)
        table = as_table(X)
        spec, _, priors, described = self.model._prepare(table, y)
        check_proper(described, "Drawing from the prior")
        drawn = draw_parameters(spec, described, priors._asdict(), priors.bounds, drawer)
        return simulate_prior(spec, drawn, table, y, self.model._context, drawer.rng)

    def effect_bounds(self, factor: str, tail: float) -> Floats:
        se = np.column_stack([each["se"] for each in self.model.latent_.values()])
        reach = special.ndtri([tail, 1 - tail])[:, None, None]
        return self.model.random_effects_[factor].to_numpy() + reach * se

    def person_means(self, X: Any, y: Any, cheap: bool) -> Floats:
        """Return (2, Q, n) means, NaN for none, with left sides moved to the covariates' means."""
        spec, table = self.spec, self.model._table(X)
        rows = spec.read(table, y, self.model._context, cheap=cheap, latent=False)
        measures = spec.collapse(rows, *read_persons(spec, table))
        means = np.where(measures.counts > 0, measures.means, np.nan)
        coef = self.model._posterior.draws.coef.mean(axis=0)
        means[CHEAP] -= (coef[:, 1:, None] * measures.fixed[:, 1:]).sum(axis=1)
        return spec.centre[..., None] + spec.scale[..., None] * means

    def naive_line(self, q: int, x: Floats) -> Floats:
        """Return the least-squares line of one quantity, at the covariates' means."""
        part, estimates = self.spec.parts[q], self.model.naive_["estimate"]
        names = ["Intercept", part.names[GOLD], *part.terms.names[1:]]
        intercept, slope, *effects = (estimates[f"{part.names[CHEAP]}~{name}"] for name in names)
        return intercept + slope * x + self.spec.fixed_centre[q, 1 : len(names) - 1] @ effects
