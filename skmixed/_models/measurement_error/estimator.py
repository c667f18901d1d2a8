"""Measurement error with free-knot splines."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from skmixed._core import prior_conflicts, saving
from skmixed._core.base import Estimator, SamplerMixin, atomic
from skmixed._core.coefficients import CoefficientsMixin
from skmixed._core.printing import Facts, formula_lines
from skmixed._formula.frame import Table, as_table, has_names
from skmixed._models.measurement_error import population, results
from skmixed._models.measurement_error import priors as spline_priors
from skmixed._models.measurement_error.conflicts import check_priors
from skmixed._models.measurement_error.design.build import (
    TrainingPersons,
    learn_design,
    read_formulas,
)
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, SplineSpec
from skmixed._models.measurement_error.engine.model import SplinePriors
from skmixed._models.measurement_error.engine.sampler import sample_posterior, watched_points
from skmixed._models.measurement_error.naive import naive_table, warn_if_against, warn_if_dependent
from skmixed._models.measurement_error.records import RECORDS
from skmixed._models.measurement_error.true_values import TrueValueMethods
from skmixed._models.measurement_error.view import SplineView

saving.register(RECORDS)


class MeasurementErrorSplineRegressor(
    CoefficientsMixin, TrueValueMethods, SamplerMixin, RegressorMixin, Estimator
):
    """A Bayesian curve in a true value that is seen only with error (Ries et al. 2018).

    Each person has a true value. The gold standard, inside ``me()``, measures it without bias. The
    left side is a spline in it, plus error-free covariates and noise: a cheap, biased measure of
    the same quantity, or any outcome. The number and places of the knots are sampled, and the true
    values follow a mixture of normals, which the covariates in `latent` shift.

    Priors apply on a standardised scale: each measure is centred and scaled by the mean and sd of
    its person means, true values as their gold standard is, and covariates column by column.
    All results are in the data's own units.

    Parameters
    ----------
    formula : str or list of str
        Such as ``"reported ~ me(measured) + sex"``. A list fits several correlated quantities.
        A formula is code: do not take one from an untrusted source.
    group : str, optional
        The column that identifies persons. Their rows are replicates, with NaN where a measure was
        not taken. By default each row is a person.
    latent : str or list, optional
        Covariates that shift the true values' mean, as a formula's right side: ``"sex + age"``. A
        list has one, or None, for each formula. By default the true values are independent of all
        covariates, and `fit` warns if the gold standard shows otherwise.
    degree : int, default=3
        The degree of the spline, from 1 to 5.
    monotone : {"increasing", "decreasing", None} or list of them, default="increasing"
        The direction of the curve, or of each formula's; None leaves it free.
    max_knots : int, default=15
        The most knots that a curve may have.
    knot_rate : float, default=1.0
        The mean of the Poisson prior on the number of knots.
    n_components : int, default=10
        The number of normals in the mixture of true values.
    concentration : float, default=1.0
        The Dirichlet process's concentration: more spreads the weight over more components.
    prior : CovariancePrior, optional
        The prior of each component's covariance. The default is ``InverseWishart(Q + 2, 0.25)``
        for Q formulas.
    coef_prior : Normal, Flat or dict, optional
        One prior, or ``{term: prior}``; the term ``"me(measured)"`` stands for the curve's local
        slopes. The default sd is 2 for those and 5 for the intercept and covariates.
        ``"me(measured)~sex"`` names a term of `latent`.
    dispersion_prior : CovariancePrior, list or dict, optional
        The prior of the error variances: one for all, one for each formula, or
        ``{measure: prior}``. The default is ``InverseGamma(1, 0.001)``.
    mean_prior : Normal, list or dict, optional
        The prior of each component's mean: one for all, one for each formula, or
        ``{me column: prior}``. The default is ``Normal(0, 1)``. One component may have `Flat`.
    n_draws : int, default=1000
        The draws kept from each chain, after automatic thinning.
    n_warmup : int or "auto", default="auto"
        The sweeps of each chain before that. "auto" goes on until the chains agree.
    n_chains : int, default=4
        The number of chains.
    n_jobs : int, optional
        The threads that run the chains; -1 for all. It does not change the draws.
    random_state : int, Generator or RandomState, optional
        The source of randomness.
    verbose : bool, default=False
        Whether to show progress bars.
    context : dict, optional
        Functions and constants that the formulas may use.
    missing : {"drop", "raise"}, default="drop"
        What to do with a row that has no `group` label, or a measure without the covariates that
        it needs.
    handle_unknown : {"error", "average"}, default="error"
        Whether a new row with an unseen level of a factor is refused, or gets the average of the
        known levels' effects.

    Attributes
    ----------
    latent_ : dict of DataFrame
        For each ``me()`` column, the training persons' true values: `estimate`, `se` and the 95%
        interval `lower` to `upper`. Indexed by `group` label, or else by row position.
    n_knots_ : DataFrame
        The posterior probability of each number of knots, for each left side.
    knots_ : dict of DataFrame
        For each ``me()`` column, twenty stretches of its range from `start` to `end`, with the
        posterior `probability` that a knot lies there, and the `prior` one.
    mixture_ : DataFrame
        Each component's weight, means, sds and correlations, indexed by (component, parameter),
        with the columns of `latent_`. Components are matched across draws, the heaviest first.
    naive_ : DataFrame
        The fit that ignores the error: least squares on the persons' mean gold standard and the
        covariates, with standard errors clustered by person.
    draws_ : DataFrame
        The draws of the summary's rows, indexed by (chain, draw).
    fixed_effects_ : Series
        Posterior means of the intercepts, the covariates' coefficients, and a straight line's
        slope. A curve's intercept is its height at the gold standard's mean, at covariates of 0.
        The coefficients of `latent` come last.
    coef_covariance_ : DataFrame
        Their posterior covariance.
    coef_, intercept_ : ndarray
        Those of the left sides, without labels. For a list of formulas `coef_` has a row for each,
        over all their terms in order of appearance, with 0 where a formula lacks the term. If the
        terms are the columns of X, it is in their order.
    feature_importances_ : ndarray
        For each column of X, the sd over the persons of the standardised terms that read it.
    covariance_, random_effects_ : dict of DataFrame
        The covariance of the true values, and each person's less their mean. The key is `group`,
        or "person".
    prior_ : dict
        The `prior`, `coef_prior`, `dispersion_prior` and `mean_prior` used, in numbers.
    outcomes_ : list of str
        The left sides.
    n_obs_, n_persons_ : int
        The rows and persons with at least one measure.
    n_warmup_, thin_ : int
        Each chain's sweeps in warm-up, and between two draws.
    n_features_in_, feature_names_in_
        The number and names of the columns of `X`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmixed import MeasurementErrorSplineRegressor
    >>> rng = np.random.default_rng(0)
    >>> true = np.repeat(rng.normal(size=100), 2)
    >>> data = pd.DataFrame({"id": np.repeat(np.arange(100), 2)})
    >>> data["measured"] = true + rng.normal(0, 0.3, 200)
    >>> data["reported"] = np.exp(true / 2) + rng.normal(0, 0.2, 200)
    >>> model = MeasurementErrorSplineRegressor("reported ~ me(measured)", group="id")
    >>> model.fit(data).calibrate(pd.DataFrame({"reported": [0.8, 2.0]}))["measured"].shape
    (2, 4)
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        *,
        group: str | None = None,
        latent: str | Sequence[str | None] | None = None,
        degree: int = 3,
        monotone: str | Sequence[str | None] | None = "increasing",
        max_knots: int = 15,
        knot_rate: float = 1.0,
        n_components: int = 10,
        concentration: float = 1.0,
        prior: Any = None,
        coef_prior: Any = None,
        dispersion_prior: Any = None,
        mean_prior: Any = None,
        n_draws: int = 1000,
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
        handle_unknown: str = "error",
    ) -> None:
        self.formula = formula
        self.group = group
        self.latent = latent
        self.degree = degree
        self.monotone = monotone
        self.max_knots = max_knots
        self.knot_rate = knot_rate
        self.n_components = n_components
        self.concentration = concentration
        self.prior = prior
        self.coef_prior = coef_prior
        self.dispersion_prior = dispersion_prior
        self.mean_prior = mean_prior
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.context = context
        self.missing = missing
        self.handle_unknown = handle_unknown

    @classmethod
    def linear(cls, formula: str | Sequence[str], **params: Any) -> Self:
        """Return the classical model: a free straight line, and normal true values.

        Parameters
        ----------
        formula : str or list of str
            As in the constructor.
        **params : dict
            The constructor's other arguments.

        Returns
        -------
        MeasurementErrorSplineRegressor
            An unfitted estimator with ``degree=1, max_knots=0, monotone=None, n_components=1``.
        """
        line: dict[str, Any] = {"degree": 1, "max_knots": 0, "monotone": None, "n_components": 1}
        return cls(formula, **line | params)

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The gold standards, covariates and `group`, and the left sides unless `y` is given.
        y : array-like of shape (n_rows,) or (n_rows, n_formulas), optional
            The left sides. In a pipeline, pass them here and leave them out of `X`.

        Returns
        -------
        self : MeasurementErrorSplineRegressor
            The fitted estimator.
        """
        settings = self._settings()
        table = as_table(X)
        spec, persons, priors, self.prior_ = self._prepare(table, y)
        for q in np.flatnonzero(priors.direction).tolist():
            warn_if_against(spec, persons.measures, q, int(priors.direction[q]))
        for q in range(len(spec.parts)):
            warn_if_dependent(spec, persons.measures, q)
        run, posterior = sample_posterior(persons.measures, priors, settings)

        draws, shape = posterior.draws, run.draws.shape[:2]
        check_priors(spec, persons.measures, self.prior_, prior_conflicts.given(self), draws)
        is_line = priors.degree == 1 and priors.max_knots == 0
        columns, n_coefficients = results.label_draws(spec, draws, is_line)
        watched = {}
        for q, points in enumerate(watched_points(persons.measures)):
            places = spec.centre[GOLD, q] + spec.scale[GOLD, q] * points
            for place, values in zip(places, draws.curve(q, points).T, strict=True):
                watched[f"the curve of {spec.names(CHEAP)[q]} at {place:.6g}"] = values.reshape(
                    shape
                )
        self._keep_draws(
            run,
            np.column_stack(list(columns.values())).reshape(*shape, -1),
            list(columns),
            watched=watched,
            may_be_constant=[f"n_knots({name})" for name in spec.names(CHEAP)],
        )
        self._spec, self._posterior = spec, posterior
        if spec.latent is not None:
            self._person_sets = population.pool_persons(draws, persons.measures.shifters)
        self._invertible = (priors.direction != 0) | is_line
        self._log_priors = spline_priors.log_prior(priors, draws.take(posterior.kept))
        self._fingerprint = spec.fingerprint(table, y, self._context)
        self.n_knots_ = results.knot_probabilities(spec, draws, priors.max_knots)
        self.n_features_in_ = len(table.names)
        if has_names(X):
            self.feature_names_in_ = np.array(table.names, dtype=object)
        self._describe(persons, n_coefficients)
        return self

    def _prepare(
        self, table: Table, y: Any
    ) -> tuple[SplineSpec, TrainingPersons, SplinePriors, dict[str, Any]]:
        """Read the data, and resolve the priors against them."""
        structure = spline_priors.check_structure(self, len(read_formulas(self.formula)))
        spec, persons = learn_design(
            self.formula,
            table,
            y,
            group=self.group,
            degree=structure["degree"],
            context=self._context,
            missing=self.missing,
            latent=self.latent,
        )
        priors, described = spline_priors.resolve_spline_priors(
            spec,
            persons.measures,
            structure,
            prior=self.prior,
            coef_prior=self.coef_prior,
            dispersion_prior=self.dispersion_prior,
            mean_prior=self.mean_prior,
        )
        return spec, persons, priors, described

    def _describe(self, persons: TrainingPersons, n_coefficients: int) -> None:
        """Set the fitted attributes that follow from the draws."""
        spec, means = self._spec, self.draws_.mean()
        golds, self.outcomes_ = spec.names(GOLD), spec.names(CHEAP)
        self.n_obs_, self.n_persons_ = persons.n_obs, len(persons.labels)
        index = pd.Index(persons.labels, name=self.group or "row", tupleize_cols=False)
        self.latent_ = results.latent_tables(spec, self._posterior, persons.order, index)
        self.naive_ = naive_table(spec, persons.measures)
        self.fixed_effects_ = means.iloc[:n_coefficients]
        coef, self.intercept_, columns = results.plain_coefficients(spec, self.fixed_effects_)
        read = [name for part in spec.parts for name in part.terms.variables]
        read += [] if spec.latent is None else spec.latent.variables
        self._keep_coef(coef, columns, [*read, *filter(None, columns)])
        self._column_variances = results.column_variances(spec, self._posterior, persons.measures)
        effects = {
            name: self.latent_[name]["estimate"] - means[f"mean(me({name}))"] for name in golds
        }
        self.random_effects_ = {self.group or "person": pd.DataFrame(effects)}
        self.covariance_ = {self.group or "person": results.latent_covariance(golds, means)}

    def _facts(self) -> Facts:
        given = self._fitted_with
        shifts = f", shifted by {given.get('latent')!r}" * (self._spec.latent is not None)
        return {
            "Formula": formula_lines(given["formula"]),
            "Family": "gaussian; priors are on the standardised scale",
            "Curve": f"degree {given['degree']}, at most {given['max_knots']} knots, "
            f"monotone={given['monotone']!r}",
            "True values": f"{given['n_components']} normal component(s){shifts}",
            "Rows": f"{self.n_obs_:,}",
            "Persons": f"{self.n_persons_:,}" + f" ({given['group']})" * self._view().has_groups(),
        }

    def _default_prior(self, name: str) -> Any:
        is_list = isinstance(self.formula, list | tuple)
        return spline_priors.default_prior(name, len(self.formula) if is_list else 1)

    def _view(self) -> SplineView:
        return SplineView(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = False
        tags.target_tags.multi_output = isinstance(self.formula, list | tuple)
        return tags
