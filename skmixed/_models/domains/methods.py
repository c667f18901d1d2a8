"""What a fitted domain model does with new rows."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.residuals import ResidualsMixin
from skmixed._core.scoring import outcome_scores
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import check_flag, check_option, tail_probability
from skmixed._formula.frame import label_rows
from skmixed._models.domains import prediction
from skmixed._models.domains.checks import correlation_table
from skmixed._models.domains.design import row_index
from skmixed._models.domains.prediction import Persons
from skmixed._models.domains.reading import DomainReading

# Evenly spaced draws bound the work per row. Densities are the most sensitive to their number.
_DENSITY_DRAWS = 4_000
_MEAN_DRAWS = 1_000


class DomainMethods(ResidualsMixin, DomainReading):
    """The predictive methods of `DomainNestedRegressor`.

    No column names a person, so every row is a new one. Its effects are known only through
    `given`, whose rows are the same persons in the same order.
    """

    def predict(
        self, X: Any, effects: str = "conditional", given: Any = None, *, return_std: bool = False
    ) -> Any:
        """Predict each person's mean outcomes.

        Parameters
        ----------
        X : DataFrame or array
            The exposure, covariates and groups, one row per person. Outcome columns are not read.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            "conditional" uses known sites' effects, and what `given` says of each person's; unseen
            sites are averaged over. The other two have the same mean, and need no group column.
        given : DataFrame or (X, y), optional
            Observed rows of the same persons, in the same order, with NaN for unknown outcomes.
            A site with any outcome here has its effect inferred from these rows alone.
        return_std : bool, default=False
            Whether to return the sd of a new observation too, as in `predict_interval`.

        Returns
        -------
        mean : ndarray of shape (n_rows, n_outcomes)
            Posterior means, in the order of `outcomes_`; NaN where a predictor is missing.
        std : ndarray of the same shape
            Only with `return_std`.
        """
        people, spec = self._persons(X, effects, given), self._spec
        means = spec.for_user(self._means(people))
        if not check_flag("return_std", return_std):
            return means
        sds = prediction.predictive_sds(self._population(_MEAN_DRAWS), people)
        return means, (sds * np.abs(spec.y_scale))[:, spec.order]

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
        The persons of one site share that site's effect.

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

    def sample_mean(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Draw the mean response: what ``predict_interval(kind="mean")`` summarises.

        Parameters
        ----------
        X, n_samples, random_state, effects, given
            As in `sample_y`, whose noise is left out.

        Returns
        -------
        ndarray of shape (n, n_samples) or (n, outcomes, n_samples)
            On the scale of the predicted mean. Within a sample, all rows share the parameters.
        """
        # The "marginal" mean is the population's.
        people = self._persons(
            X, "zero" if effects == "marginal" and given is None else effects, given
        )
        return self._sampled(
            lambda each, rng: self._spec.for_user(
                prediction.sample_outcomes(each, people, rng, noise=False)
            ),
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
        people = self._observed_persons(X, y, lambda missing: ~missing.all(axis=1))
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
            levels jointly, with the effects of their unseen sites integrated out together.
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
        A known site keeps its fitted effect, and an unseen one's is inferred from its rows here.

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
        rows = np.flatnonzero(np.isnan(filled).any(axis=1))
        people = self._observed_persons(X, y, lambda missing: missing.any(axis=1)).take(rows)
        means = self._spec.for_user(self._means(people))
        filled[rows] = np.where(np.isnan(filled[rows]), means, filled[rows])
        return pd.DataFrame(filled, row_index(X, len(filled)), self.outcomes_)

    def residual_correlations(self, X: Any, y: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Compare the correlations that the model implies with those of the residuals.

        With random intercepts, both are correlations within a site.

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
        people = self._observed_persons(X, y, lambda missing: ~missing.all(axis=1))
        assert people.given is not None
        residuals = people.given[1] - people.predictors @ self._mean_coefficients()
        population, doubt = self._population(_DENSITY_DRAWS), None
        if people.sites is not None:
            sites, doubt = prediction.site_moments(population, people)
            residuals -= sites[:, None]
        return correlation_table(self._spec, population, residuals, doubt, level)

    def _means(self, people: Persons) -> Floats:
        fitted = tuple(self.random_effects_[each.name].to_numpy() for each in self._spec.factors)
        return prediction.means(
            self._population(_MEAN_DRAWS), self._mean_coefficients(), fitted, people
        )
