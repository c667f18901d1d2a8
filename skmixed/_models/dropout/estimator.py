"""The doubly robust estimator of a longitudinal study's last visit."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmixed._core import columns as by_column
from skmixed._core import saving
from skmixed._core.base import Estimator, atomic
from skmixed._core.coefficients import CoefficientsMixin
from skmixed._core.printing import Facts, formula_lines
from skmixed._core.tables import wald_table
from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.arguments import check_option, tail_probability
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.response_checks import warn_if_binary
from skmixed._models.dropout import results
from skmixed._models.dropout.design import DropoutData, build_dropout
from skmixed._models.dropout.engine.augmented import augmented
from skmixed._models.dropout.engine.bases import CoefficientFit
from skmixed._models.dropout.engine.hazards import Hazards, fit_hazards, log_completing
from skmixed._models.dropout.engine.outcome import outcome_model
from skmixed._models.dropout.engine.weighting import bang_robins, ipw
from skmixed._models.dropout.records import RECORDS
from skmixed._models.mixed.univariate import MixedRegressor
from skmixed._models.mixed.view import MixedView

saving.register(RECORDS)


class DoublyRobustRegressor(CoefficientsMixin, RegressorMixin, Estimator):
    """The last visit's mean, or its regression on baseline covariates, had nobody dropped out.

    It combines a model for leaving the study with a Gaussian mixed model for the outcome, and is
    consistent if either is right. Leaving may depend only on what was recorded up to then. Data
    are long, with missed visits absent or NaN, and everyone attends the first visit.

    Parameters
    ----------
    formula : str
        The outcome model, such as ``"y ~ time * arm + (time | id)"``. Its one grouping factor is
        the subject. Its predictors must be constant within subject or determined by the visit.
    visit : str
        The numeric or ordered column that holds the scheduled visit.
    hazard : str
        The terms of the logistic regression, one per visit, for leaving after that visit. The
        outcome, and any other time-varying column, means its value at that visit.
    target : str, default="1"
        The baseline covariates on which the last visit's outcome is regressed; "1" for its mean.
    method : {"opt", "aipw", "br", "ipw"}, default="opt"
        The improved estimator of [1]_, augmented inverse weighting, the sequential regressions of
        [2]_, or plain inverse weighting, which needs the hazards to be right.
    gaps : {"raise", "truncate"}, default="raise"
        Whether a subject who returns after a missed visit is an error, or loses the later rows.
    min_probability : float, optional
        A floor on the probabilities of staying. It trades some bias for less variance.
    context : dict, optional
        Functions and values that the formulas may use.
    missing : {"drop", "raise"}, default="drop"
        Whether a subject who lacks a predictor at an attended visit is dropped, or an error.

    Attributes
    ----------
    fixed_effects_ : Series
        The target's coefficients.
    coef_ : ndarray of shape (n_terms,)
        The same without the intercept.
    feature_importances_ : ndarray
        For each column of X, the sd over the training subjects of the target's terms that read it.
    intercept_ : float
        The intercept, or 0 if the target has none.
    coef_covariance_ : DataFrame
        The sandwich covariance of `fixed_effects_`, allowing for both fitted models.
    visits_ : DataFrame
        One row per visit: `at_risk` attended it, `dropouts` left after it, and `min_probability`
        is the least probability among those at risk of reaching the next, before any floor.
    hazard_coef_, hazard_se_ : DataFrame
        The hazards' log-odds coefficients and standard errors, one row per visit that has
        dropouts. NaN marks an aliased column.
    weights_ : Series
        By subject: one over the probability of completing for completers, and 0 for the others.
    min_probability_ : float
        The least probability of staying at any visit, before any floor.
    outcome_model_ : MixedRegressor
        The outcome model, fitted by maximum likelihood.
    covariance_, random_effects_ : dict of DataFrame
        The outcome model's.
    n_obs_, n_subjects_ : int
        The rows and the subjects that were used.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    References
    ----------
    .. [1] Tsiatis, Davidian and Cao (2011). Improved doubly robust estimation when data are
       monotonely coarsened, with application to longitudinal studies with dropout. Biometrics.
    .. [2] Bang and Robins (2005). Doubly robust estimation in missing data and causal inference
       models. Biometrics.

    Examples
    --------
    >>> from skmixed import DoublyRobustRegressor
    >>> from skmixed.datasets import load_btheb
    >>> model = DoublyRobustRegressor("y ~ time*trt + drug + (time | id)", visit="time", hazard="y")
    >>> round(model.fit(load_btheb()).intercept_, 2)
    12.58
    """

    # None in a model that was saved without it.
    _coef_root: Floats | None = None

    def __init__(
        self,
        formula: str,
        *,
        visit: str,
        hazard: str,
        target: str = "1",
        method: str = "opt",
        gaps: str = "raise",
        min_probability: float | None = None,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
    ) -> None:
        self.formula = formula
        self.visit = visit
        self.hazard = hazard
        self.target = target
        self.method = method
        self.gaps = gaps
        self.min_probability = min_probability
        self.context = context
        self.missing = missing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = False
        return tags

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the hazards and the outcome model, and estimate the target.

        Parameters
        ----------
        X : DataFrame
            One row per subject and visit.
        y : array-like of shape (n_rows,), optional
            The outcome, NaN at missed visits; by default the formula's left side. The hazard
            formula knows it by the name on the left side, else by its own name, else as ``y``.

        Returns
        -------
        self : DoublyRobustRegressor
            The fitted estimator.
        """
        check_option("method", self.method, ("opt", "aipw", "br", "ipw"))
        check_option("gaps", self.gaps, ("raise", "truncate"))
        check_option("missing", self.missing, ("drop", "raise"))
        self._floor = _check_floor(self.min_probability)
        names = ("visit", "hazard", "target", "gaps", "missing", "context")
        spec, data = build_dropout(self.formula, X, y, **{key: getattr(self, key) for key in names})
        self._spec, attendance = spec, data.attendance
        results.check_target(spec, data, self.method)
        hazards = fit_hazards(data.hazard, attendance.n_seen, self._floor)
        results.check_hazards(spec, data, hazards)

        # Weights of 0 leave rows out, while errors still count rows as the user does.
        self.outcome_model_ = MixedRegressor(self.formula, reml=False, context=self._context).fit(
            X, y, sample_weight=None if attendance.keep.all() else attendance.keep
        )
        estimate, last = self._estimate(data, hazards)

        terms = spec.target.names
        self.fixed_effects_ = pd.Series(estimate.coef, terms)
        self.coef_covariance_ = pd.DataFrame(estimate.covariance, terms, terms)
        self._coef_root = estimate.root
        constant = spec.target.terms.get("Intercept", [])
        self.coef_ = np.delete(estimate.coef, constant)
        self._column_variances = by_column.variances(spec.target, data.target, estimate.coef)
        self.intercept_ = float(estimate.coef[constant].sum())
        self.visits_ = results.visits_table(spec, data, hazards)
        self.min_probability_ = float(self.visits_["min_probability"].min())
        self.hazard_coef_ = results.hazard_table(spec, hazards, "coef")
        self.hazard_se_ = results.hazard_table(spec, hazards, "se")
        subjects = pd.Index(attendance.subjects, name=":".join(spec.subject))
        self.weights_ = pd.Series(hazards.weights, subjects, name="weight")
        squares = (last - data.target @ estimate.coef) ** 2
        self._residual_variance = float(np.average(squares, weights=hazards.weights))
        self.n_obs_, self.n_subjects_ = int(attendance.n_seen.sum()), len(subjects)
        self.covariance_ = self.outcome_model_.covariance_
        self.random_effects_ = self.outcome_model_.random_effects_
        self.n_features_in_ = self.outcome_model_.n_features_in_
        if hasattr(self.outcome_model_, "feature_names_in_"):
            self.feature_names_in_ = self.outcome_model_.feature_names_in_
        return self

    def _outcome(self) -> MixedView:
        return MixedView(self.outcome_model_)

    def _estimate(self, data: DropoutData, hazards: Hazards) -> tuple[CoefficientFit, Floats]:
        """Return the chosen method's estimate, and the outcomes at the last visit."""
        design = self._outcome().spec
        y, offset, X, U = data.outcome_arrays(design, self._context)
        if self.method != "ipw":
            seen = np.arange(y.shape[1]) < data.attendance.n_seen[:, None]
            warn_if_binary(
                design.outcomes[0],
                y[seen],
                "The estimate then relies on the hazard formula alone, and may leave the range. "
                "Use method='ipw', which needs no model of the outcome.",
            )
        # With no dropout every method is least squares, as is weighting by 1.
        if self.method == "ipw" or hazards.stays.all():
            return ipw(y[:, -1], data.target, hazards), y[:, -1]
        if self.method == "br":
            estimate, undetermined = bang_robins(y, np.dstack([X, offset]), data.target, hazards)
            results.warn_if_undetermined(self._spec, undetermined)
            return estimate, y[:, -1]
        fitted = self._outcome().fit.parameters
        root, scale = fitted.roots[0][0], float(np.sqrt(fitted.dispersion[0, 0]))
        mean, blocks = X @ fitted.coef[0] + offset, design.factors[0].blocks
        model = outcome_model(y, data.attendance.n_seen, mean, X, U, root, blocks, scale)
        return augmented(model, data.target, hazards, improve=self.method == "opt"), y[:, -1]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the target's coefficients.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the normal intervals.

        Returns
        -------
        DataFrame
            One row per coefficient: `estimate`, the sandwich `se`, `lower`, `upper` and `p_value`.
        """
        check_is_fitted(self)
        se = np.sqrt(np.diag(self.coef_covariance_))
        return wald_table(self.fixed_effects_.to_numpy(), se, self.fixed_effects_.index, level)

    def _facts(self) -> Facts:
        given, visits = self._fitted_with, self.visits_
        floor = f" (floored at {self._floor:g})" * (self._floor > 0)
        return {
            "Formula": formula_lines(given["formula"]),
            "Family": "gaussian, identity link",
            "Hazard": given["hazard"],
            "Target": f"{given['target']}, at {given['visit']} = {visits.index[-1]}",
            "Method": f"{given['method']}, with sandwich errors",
            "Rows": f"{self.n_obs_:,}",
            "Subjects": f"{self.n_subjects_:,}, of whom {visits['at_risk'].iloc[-1]:,} completed "
            f"all {len(visits)} visits",
            "Weights": f"at most {self.weights_.max():.3g}; the least probability of staying is "
            f"{self.min_probability_:.3g}{floor}",
            "Convergence": f"outcome model: {self.outcome_model_._fitting_facts()['Convergence']}",
        }

    def _target_rows(self, X: Any, effects: str, given: Any) -> tuple[Floats, Bools]:
        """Return the target's design, and which of its rows are not estimable."""
        check_is_fitted(self)
        check_option("effects", effects, ("conditional", "marginal", "zero"))
        if given is not None:
            raise ValueError(
                "given would be ignored: the target regression has no subject effects. To forecast "
                "a subject from earlier visits, use outcome_model_.predict(X, given=...)."
            )
        target, table = self._spec.target, self._outcome().spec.table(X)
        rows = target.build(table, self._context)
        return rows, inestimable([Use(target)], table, self._context)[0]

    def predict(self, X: Any, effects: str = "conditional", given: None = None) -> Floats:
        """Predict the last visit's outcome from the target regression.

        Parameters
        ----------
        X : DataFrame
            Rows with the target formula's columns; no others are needed.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            All three agree, since the target regression has no subject effects.
        given : None
            Refused for the same reason.

        Returns
        -------
        ndarray of shape (n_rows,)
            The mean at the last visit, whichever visit the row is; NaN if a covariate is missing.
        """
        return self._target_rows(X, effects, given)[0] @ self.fixed_effects_.to_numpy()

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: str = "observation",
        *,
        effects: str = "conditional",
        given: None = None,
    ) -> Floats:
        """Return normal intervals around `predict`.

        Parameters
        ----------
        X : DataFrame
            Rows with the target formula's columns.
        level : float, default=0.95
            The coverage.
        kind : {"observation", "mean"}, default="observation"
            "mean" rests on the sandwich covariance alone. "observation" adds the completers'
            weighted residual variance, so it also needs right hazards and roughly normal
            residuals of constant variance.
        effects, given
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper limits.
        """
        check_option("kind", kind, ("observation", "mean"))
        rows, unbounded = self._target_rows(X, effects, given)
        if self._coef_root is None:
            variance = ((rows @ self.coef_covariance_.to_numpy()) * rows).sum(axis=1)
        else:
            variance = ((rows @ self._coef_root.T) ** 2).sum(axis=1)
        variance[unbounded] = np.inf
        variance = np.maximum(variance, 0) + (kind == "observation") * self._residual_variance
        reach = -special.ndtri(tail_probability(level)) * np.sqrt(variance)
        return (rows @ self.fixed_effects_.to_numpy())[:, None] + np.outer(reach, [-1, 1])

    def score(self, X: Any, y: Any = None) -> float:  # type: ignore[override]
        """Return R^2 on completers' last visits, weighted by one over their chance of completing.

        Parameters
        ----------
        X : DataFrame
            Whole subjects, as for `fit`. The fitted hazards give their weights.
        y : array-like of shape (n_rows,), optional
            The outcome; by default the formula's left side.

        Returns
        -------
        float
            The weighted coefficient of determination.
        """
        check_is_fitted(self)
        spec = self._spec
        last, rows, predictors = spec.completers(self._outcome().spec, X, y, self._context)
        if len(last) < 2:
            raise ValueError(
                f"R^2 needs at least two completers, and these data have {len(last)}. Pass whole "
                "subjects, and more of them: in cross-validation, split with ClusterKFold."
            )
        losing = self.visits_["dropouts"].to_numpy()[:-1] > 0
        log_k = log_completing(predictors[:, losing], self.hazard_coef_.to_numpy(), self._floor)
        results.warn_if_small(np.exp(log_k))
        predicted = rows @ self.fixed_effects_.to_numpy()
        return float(r2_score(last, predicted, sample_weight=special.softmax(-log_k)))


def _check_floor(value: Any) -> float:
    if value is None:
        return 0.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise ValueError(
            f"min_probability must be None, or at least 0 and below 1, such as 0.01; got {value!r}."
        )
    return float(value)
