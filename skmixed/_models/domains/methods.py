"""What a fitted domain model does with new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed._core.samples import check_samples, cycled, gathered
from skmixed._core.scoring import outcome_scores
from skmixed._engine.arrays import Floats, Ints, spaced
from skmixed._formula.arguments import check_option, seed_sequence, split_given, tail_probability
from skmixed._formula.frame import label_rows
from skmixed._formula.messages import warn
from skmixed._formula.units import is_auto, read_units
from skmixed._models.domains import prediction, results
from skmixed._models.domains.checks import correlation_table
from skmixed._models.domains.design import DomainSpec, row_index
from skmixed._models.domains.engine.persons import Population
from skmixed._models.domains.prediction import Persons

# Evenly spaced draws bound the work per row. Densities are the most sensitive to their number.
_DENSITY_DRAWS = 4_000
_MEAN_DRAWS = 1_000


class DomainMethods:
    """The predictive methods of `DomainNestedRegressor`.

    No column names a person, so every row is a new one. Its effects are known only through
    `given`, whose rows are the same persons in the same order.
    """

    _context: Any
    draws_: pd.DataFrame
    n_obs_: int
    outcomes_: list[str]
    prior_: dict[str, Any]
    _columns: results.DomainColumns
    _spec: DomainSpec

    def predict(self, X: Any, effects: str = "conditional", given: Any = None) -> Floats:
        """Predict each person's mean outcomes.

        Parameters
        ----------
        X : DataFrame or array
            The exposure and covariates, one row per person. Outcome columns are not read.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            "conditional" uses what `given` says of each person's effects. Without `given` all
            three have the same mean.
        given : DataFrame or (X, y), optional
            Observed rows of the same persons, in the same order, with NaN for unknown outcomes.

        Returns
        -------
        ndarray of shape (n_rows, n_outcomes)
            Posterior means, in the order of `outcomes_`; NaN where a predictor is missing.
        """
        means = self._means(self._persons(X, effects, given))
        return self._spec.for_user(means)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: str = "observation",
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Return equal-tailed posterior predictive intervals.

        Parameters
        ----------
        X : DataFrame or array
            The exposure and covariates, one row per person.
        level : float, default=0.95
            The probability inside each interval.
        kind : {"observation", "mean"}, default="observation"
            For a new measurement, or for its mean, which leaves out the residual noise.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            The "conditional" mean is the person's own, so its interval covers the uncertainty
            about their effects. The "marginal" mean is the population's. "zero" is a person whose
            effects are zero.
        given : DataFrame or (X, y), optional
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_outcomes, 2)
            Lower and upper limits.
        """
        people, tail = self._persons(X, effects, given), tail_probability(level)
        check_option("kind", kind, ("observation", "mean"))
        # A population mean's limits are plain quantiles of the draws, and need more of them.
        is_mixture = kind == "observation" or effects == "conditional"
        population = self._population(_MEAN_DRAWS if is_mixture else _DENSITY_DRAWS)
        limits = prediction.intervals(population, people, tail, kind == "observation")
        return np.sort(self._spec.for_user(limits), axis=2)

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Draw from the posterior predictive distribution.

        Within a sample, all rows share one posterior draw, and a row's outcomes share its effects.

        Parameters
        ----------
        X : DataFrame or array
            The exposure and covariates, one row per person.
        n_samples : int, default=1
            The number of samples.
        random_state : int, Generator or RandomState, optional
            The source of randomness.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            The effects are drawn, given `given` if there is one; "zero" leaves them out.
        given : DataFrame or (X, y), optional
            As in `predict`. The residual noise is always fresh, so at the cells missing from
            `given` the samples are multiple imputations.

        Returns
        -------
        ndarray of shape (n_rows, n_outcomes, n_samples)
            The draws.
        """
        people = self._persons(X, effects, given)
        return self._sampled(
            lambda each, rng: self._spec.for_user(prediction.sample_outcomes(each, people, rng)),
            (len(people), len(self.outcomes_), n_samples),
            random_state,
        )

    def sample_effects(
        self, X: Any, y: Any = None, n_samples: int = 1, random_state: Any = None
    ) -> Floats:
        """Draw persons' effects given their outcomes, on the standardised scale.

        Parameters
        ----------
        X, y : DataFrame or array
            Observed rows, as in `fit`.
        n_samples : int, default=1
            The number of samples.
        random_state : int, Generator or RandomState, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_rows, 1 + n_domains, n_samples)
            The effect on all outcomes, then the further effect on each domain.
        """
        predictors, outcomes = self._read(X, y)
        inestimable = self._spec.inestimable(X, self._context, ~np.isnan(outcomes).all(axis=1))
        people = Persons(predictors, given=(predictors, outcomes), inestimable=inestimable)
        return self._sampled(
            lambda each, rng: prediction.sample_effects(each, people, rng),
            (len(people), 1 + len(self._spec.domains.names), n_samples),
            random_state,
        )

    def log_predictive_density(
        self,
        X: Any,
        y: Any = None,
        by: Any = "auto",
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> pd.Series:
        """Return the joint log density of each person's observed outcomes, in original units.

        Parameters
        ----------
        X, y : DataFrame or array
            Observed rows, as in `fit`.
        by : "auto", None or str, default="auto"
            "auto" and None score each person. A column of `X` scores the persons of each of its
            levels jointly.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            The effects are integrated out, given `given` if there is one; "zero" sets them to 0.
        given : DataFrame or (X, y), optional
            As in `predict`. An outcome that is both scored and given counts as a second
            measurement, so blank it in one of the two to score some outcomes given the others.

        Returns
        -------
        Series
            One value for each person or level. A person with a missing predictor or no outcome
            adds nothing to a level, and NaN marks a unit with nothing to score.
        """
        people, outcomes, units, index, jacobian = self._scored(X, y, by, effects, given)
        population = self._population(_DENSITY_DRAWS)
        values = prediction.log_predictive(population, people, outcomes, units, len(index))
        return pd.Series(values + jacobian, label_rows(index, X), name="log_density")

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> float:
        """Return R^2 on each outcome's observed cells, averaged over the outcomes that vary.

        Parameters
        ----------
        X, y : DataFrame or array
            Observed rows, as in `fit`. Rows with a missing predictor are left out.
        sample_weight : array of shape (n_rows,), optional
            The persons' weights.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            As in `predict`.
        given : DataFrame or (X, y), optional
            As in `predict`.

        Returns
        -------
        float
            The mean R^2, or NaN if no outcome varies.
        """
        predicted = self.predict(X, effects, given)
        scores = outcome_scores(self._observed(X, y), predicted, sample_weight, skip_constant=True)
        return float(np.mean([*scores.values()])) if scores else np.nan

    def impute(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fill in missing outcomes with their posterior means, given the person's other outcomes.

        Filled cells vary less than real ones. For multiple imputation use `sample_y` with `given`.

        Parameters
        ----------
        X, y : DataFrame or array
            Observed rows, as in `fit`.

        Returns
        -------
        DataFrame
            The columns `outcomes_`, with the index of `X`. Observed cells are unchanged, and
            missing ones stay NaN where a predictor is missing.
        """
        filled = self._observed(X, y)
        predictors, outcomes = self._read(X, y)
        rows = np.isnan(filled).any(axis=1)
        self._spec.inestimable(X, self._context, rows)
        people = Persons(predictors[rows], given=(predictors[rows], outcomes[rows]))
        means = self._spec.for_user(self._means(people))
        filled[rows] = np.where(np.isnan(filled[rows]), means, filled[rows])
        return pd.DataFrame(filled, row_index(X, len(filled)), self.outcomes_)

    def residual_correlations(self, X: Any, y: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Compare the correlations that the model implies with those of the residuals.

        Parameters
        ----------
        X, y : DataFrame or array
            Observed rows, as in `fit`.
        level : float, default=0.95
            The probability inside each interval.

        Returns
        -------
        DataFrame
            One row for each pair (`outcome`, `other`), in the original signs: the posterior mean
            `implied` and its interval `lower` to `upper`; the correlation `observed` between the
            residuals from `predict`, over the `n` persons who have both; and `same_domain`.
        """
        predictors, outcomes = self._read(X, y)
        self._spec.inestimable(X, self._context, ~np.isnan(outcomes).all(axis=1))
        residuals = outcomes - predictors @ self._mean_coefficients()
        return correlation_table(self._spec, self._population(_DENSITY_DRAWS), residuals, level)

    def _read(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        """Return the standardised predictors and outcomes of every row."""
        check_is_fitted(self)
        spec = self._spec
        return spec.design(X, self._context), spec.standardise(spec.read_outcomes(X, y))

    def _persons(self, X: Any, effects: str, given: Any) -> Persons:
        check_is_fitted(self)
        check_option("effects", effects, ("conditional", "marginal", "zero"))
        predictors = self._spec.design(X, self._context)
        inestimable = self._spec.inestimable(X, self._context)
        if given is None:
            return Persons(predictors, effects, inestimable=inestimable)
        if effects != "conditional":
            raise ValueError(f"effects={effects!r} would ignore given. Use effects='conditional'.")
        rows, outcomes = split_given(given)
        known = self._read(rows, outcomes)
        if len(known[0]) != len(predictors):
            raise ValueError(
                f"given has {len(known[0])} rows and X has {len(predictors)}. Each row is a "
                "person, so given must hold the same persons in the same order, with NaN for "
                "outcomes that are not known."
            )
        ours, theirs = row_index(X, len(predictors)), row_index(rows, len(predictors))
        if not ours.equals(theirs) and set(ours) == set(theirs):
            warn("given has the index of X in another order, but rows are paired by position.")
        others = ~np.isnan(known[1]).all(axis=1) & ~inestimable
        inestimable |= self._spec.inestimable(rows, self._context, others, "given")
        return Persons(predictors, effects, known, inestimable)

    def _scored(
        self, X: Any, y: Any, by: Any, effects: str = "conditional", given: Any = None
    ) -> tuple[Persons, Floats, Ints, pd.Index, Floats]:
        """Return the persons that can be scored, sorted by unit, with their outcomes and units.

        Also return the units' labels, and what turns their log densities into original units.
        """
        people, spec = self._persons(X, effects, given), self._spec
        outcomes = spec.standardise(spec.read_outcomes(X, y))
        units, index = read_units(X, None if is_auto(by) else by)
        seen = ~np.isnan(outcomes)
        rows = np.flatnonzero(seen.any(axis=1) & ~np.isnan(people.predictors).any(axis=1))
        rows = rows[np.argsort(units[rows], kind="stable")]
        jacobian = np.bincount(units[rows], seen[rows] @ -np.log(abs(spec.y_scale)), len(index))
        jacobian = np.where(np.bincount(units[rows], minlength=len(index)), jacobian, np.nan)
        return people.take(rows), outcomes[rows], units[rows], index, jacobian

    def _spaced_draws(self, most: int) -> Floats:
        """Return at most about `most` draws, evenly spaced and equally many from each chain."""
        n_chains, n_draws = self.draws_.index.levshape
        count = min(max(most // n_chains, 1), n_draws)
        draws = self.draws_.to_numpy().reshape(n_chains, n_draws, -1)
        return draws[:, spaced(n_draws, count)].reshape(n_chains * count, -1)

    def _population(self, most: int) -> Population:
        return results.population(self._spec, self._columns, self._spaced_draws(most))

    def _sampled(self, draw: Callable[..., Floats], shape: Any, random_state: Any) -> Floats:
        """Fill an array, whose last axis is of samples, from `draw(population, rng)`."""
        count, draws = check_samples(*shape), self.draws_.to_numpy()
        rng = np.random.default_rng(seed_sequence(random_state))
        return gathered(
            lambda at: draw(results.population(self._spec, self._columns, draws[at]), rng),
            cycled(len(draws), count, rng),
            shape[0] * shape[1],
            draws.shape[1] + self._columns.coefficients.size,
        )

    def _mean_coefficients(self) -> Floats:
        return self.draws_.to_numpy().mean(axis=0)[self._columns.coefficients]

    def _means(self, people: Persons) -> Floats:
        return prediction.means(self._population(_MEAN_DRAWS), self._mean_coefficients(), people)

    def _observed(self, X: Any, y: Any) -> Floats:
        """Return every row's outcomes in the order of `outcomes_`."""
        check_is_fitted(self)
        return self._spec.read_outcomes(X, y)[:, self._spec.order]
