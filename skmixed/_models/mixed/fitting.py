"""The fitting sequence of the mixed estimators, by likelihood and by sampling."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed._core import columns as by_column
from skmixed._core import prior_conflicts, saving, tables
from skmixed._core.base import Estimator, SamplerMixin, atomic
from skmixed._core.coefficients import CoefficientsMixin
from skmixed._core.linear import DF_METHODS
from skmixed._core.printing import Facts
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import check_count, check_flag, check_option
from skmixed._formula.frame import is_partitioned
from skmixed._models.mixed import fit_checks, part_checks
from skmixed._models.mixed.correlations import CorrelationMixin
from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.design.partitioned import build_partitioned
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.correlated.units import is_correlated, is_gaussian, prepare
from skmixed._models.mixed.engine.likelihood.iterative_fit import SOLVERS, maximise_by
from skmixed._models.mixed.engine.likelihood.restricted import may_restrict
from skmixed._models.mixed.engine.linked import is_linear_in_logs
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling.gaussian import posterior as gaussian
from skmixed._models.mixed.engine.standardise import is_linear
from skmixed._models.mixed.linear import MixedLinearModel
from skmixed._models.mixed.methods import PredictionMixin
from skmixed._models.mixed.priors import drawing, keys, origins
from skmixed._models.mixed.priors.conflicts import check_priors
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed._models.mixed.priors.resolve import default_prior, resolve_priors
from skmixed._models.mixed.probing import ProbesMixin
from skmixed._models.mixed.records import RECORDS
from skmixed._models.mixed.results import scalars
from skmixed._models.mixed.results import summary as results
from skmixed._models.mixed.results.facts import mixed_facts
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.results.importances import column_variances
from skmixed._models.mixed.results.plateaus import with_bounded_errors
from skmixed._models.mixed.results.residual import residual_covariance
from skmixed._models.mixed.smooths.curves import SmoothsMixin
from skmixed._models.mixed.view import MaximumView, SampledView

saving.register(RECORDS)


class MixedModel(CoefficientsMixin, CorrelationMixin, SmoothsMixin, PredictionMixin, Estimator):
    """Reads the data, has a subclass fit the arrays, and labels the result."""

    context: Any
    missing: str
    _spec: DesignSpec
    _fit: MixedFit

    def _outcomes(self) -> dict[str, Any]:
        """Return `build_design`'s arguments that describe the outcomes."""
        raise NotImplementedError

    def _shrunken(self) -> Any:
        """Return what marks the columns that a shrinkage prior holds, if there is such a prior."""
        return None

    def _fit_arrays(self, problem: Problem) -> MixedFit:
        raise NotImplementedError

    @atomic
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns)
            Predictors, groups, offsets and trials; the response too, unless `y` is given. An
            array's columns are called x0, x1, ... A linear model also takes a Dask frame.
        y : array of shape (n,) or (n, outcomes), optional
            The response, in place of the formula's left side.
        sample_weight : array of shape (n,), optional
            Frequencies: 2 equals a repeated row, and 0 a removed one.

        Returns
        -------
        self : estimator
            The fitted model. If the fit fails, the estimator is left as it was.
        """
        build: Any = build_partitioned if is_partitioned(X) else build_design
        spec, problem = build(
            X=X,
            y=y,
            sample_weight=sample_weight,
            context=self._context,
            missing=self.missing,
            shrunken=self._shrunken(),
            **self._outcomes(),
        )
        self._spec = spec
        self._fit = self._fit_arrays(problem)
        self._keep_averages(problem)
        self._column_variances = column_variances(spec, problem, self._fit)
        self.n_obs_, self.n_features_in_ = spec.n_obs, spec.n_features
        if spec.feature_names is not None:
            self.feature_names_in_ = np.array(spec.feature_names, dtype=object)
        return self

    def _fitted(self) -> tuple[DesignSpec, MixedFit]:
        check_is_fitted(self)
        return self._spec, self._fit

    @property
    def fixed_effects_(self) -> pd.Series:
        """The coefficients by name: estimates, or posterior means."""
        spec, fit = self._fitted()
        every = pd.Series(fit.parameters.coef.mean(axis=0), spec.coef_names)
        return every.iloc[scalars.plain_columns(spec)] if spec.scalars else every

    @property
    def thresholds_(self) -> pd.Series:
        """The thresholds between ordered classes: estimates, or posterior means."""
        spec, fit = self._fitted()
        if not (columns := [c for own in spec.thresholds.values() for c in own]):
            raise AttributeError("thresholds_ needs ordinal=True, or an ordinal outcome.")
        names = np.array(spec.coef_names, dtype=object)[columns]
        return pd.Series(fit.parameters.coef[:, columns].mean(axis=0), names)

    def _intercept_columns(self) -> list[list[int]]:
        spec = self._fitted()[0]
        return [spec.coef_terms.get(f"{prefix}Intercept", []) for prefix in spec.prefixes]

    def _coefficients(self) -> tuple[Floats, bool]:
        intercepts = [j for columns in self._intercept_columns() for j in columns]
        of_means = self._spec.coef_slices[len(self._spec.parts) - 1].stop
        coef = np.delete(self.fixed_effects_.to_numpy()[:of_means], intercepts)
        first, *others = (part.fixed for part in self._spec.parts)
        if others:
            return coef, False
        columns = by_column.plain_columns(first)
        ordered = by_column.in_order(coef, columns, first.variables, self._input_names())
        return (coef, False) if ordered is None else (ordered, True)

    @property
    def intercept_(self) -> Any:
        """The intercept, or 0 without one."""
        return float(self._intercepts()[0])

    def _intercepts(self) -> Floats:
        coef = self.fixed_effects_.to_numpy()
        return np.array([coef[columns].sum() for columns in self._intercept_columns()])

    @property
    def covariance_(self) -> dict[str, pd.DataFrame]:
        """Each factor's covariance, term by term: the estimate, or the posterior mean."""
        spec, fit = self._fitted()
        return results.covariance_tables(spec, fit.parameters)

    @property
    def residual_covariance_(self) -> pd.DataFrame:
        """The covariance of a subject's residuals by visit: the estimate, or the posterior mean."""
        spec, fit = self._fitted()
        return residual_covariance(spec, fit.parameters)

    @property
    def random_effects_(self) -> dict[str, pd.DataFrame]:
        """Each factor's effects, level by term: conditional modes, or posterior means."""
        return results.effect_tables(*self._fitted())

    def _facts(self) -> Facts:
        given = self._fitted_with
        smooths = [f"{name}, edf {edf:.1f}" for name, edf in self.smooths_["edf"].items()]
        return mixed_facts(given["formula"], self._spec, given) | {"Smooths": smooths}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class LikelihoodModel(ProbesMixin, MixedModel):
    """A mixed model fitted by maximum likelihood."""

    n_quad: int
    # Models saved by 0.1.0 hold their coefficients' degrees of freedom, and no `Sensitivity`.
    _df: Floats | None

    def _view(self) -> MaximumView:
        return MaximumView(self)

    def _linear_model(self) -> MixedLinearModel:
        return MixedLinearModel(self._spec, self._fit, self._context, self._reml, None)

    def _uses_reml(self) -> bool:
        return False

    def _fit_arrays(self, problem: Problem, start: Floats | None = None) -> MixedFit:
        n_quad, spec = check_count("n_quad", self.n_quad, 1), self._spec
        is_exact = is_linear(problem) or is_correlated(problem)
        self._reml = self._uses_reml() and (is_exact or may_restrict(problem, n_quad))
        is_exact = is_exact or is_linear_in_logs(problem)
        fit_checks.check_absorbed_terms(spec, problem, reml=self._reml)
        part_checks.warn_of_no_zeros(spec, problem, is_sampled=False)
        check_option("solver", solver := self.solver, SOLVERS)
        found, errors = maximise_by(solver, problem, reml=self._reml, n_quad=n_quad, start=start)
        self._keep_probes(errors)
        self._status = fit_checks.judge_maximum(spec, problem, found)
        self._n_quad = n_quad if problem.factors and not is_exact else 0
        self._df, self.singular_ = None, found.singular
        self.n_evaluations_ = found.n_evaluations
        self.n_parameters_ = len(spec.coef_names) + len(results.variance_rows(spec))
        self.loglik_ = float(found.loglik)
        self.aic_ = 2 * self.n_parameters_ - 2 * self.loglik_
        self.bic_ = float(self.n_parameters_ * np.log(spec.n_obs) - 2 * self.loglik_)
        fit = MixedFit(
            found.parameters,
            found.effects,
            tuple(each[None] for each in found.effects),
            kept=np.zeros(1, dtype=np.int64),
            n_chains=0,
            uncertainty=found.uncertainty,
            directions=found.directions,
            evidence=found.evidence,
            sensitivity=found.sensitivity,
            correlations=found.correlations,
        )
        return with_bounded_errors(spec, problem, fit) if spec.extras else fit

    @property
    def coef_covariance_(self) -> pd.DataFrame:
        """The covariance of the errors of `fixed_effects_`."""
        spec, fit = self._fitted()
        root, names = fit.wald_root()[:, scalars.plain_columns(spec)], self.fixed_effects_.index
        return pd.DataFrame(root.T @ root, names, names)

    def summary(
        self, level: float = 0.95, *, df: str = "auto", exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        level : float, default=0.95
            The confidence of each interval.
        df : {"auto", "satterthwaite", "kenward-roger", "wald"}, default="auto"
            The coefficients' degrees of freedom. "auto" is Satterthwaite's for a linear model, and
            otherwise "wald", which is normal. Kenward and Roger's method needs a REML fit, and
            corrects the standard errors too.
        exponentiate : bool, default=False
            Whether to give odds or rate ratios for the coefficients under a logit, log or cloglog
            link. Their `se` is the delta method's, and the other rows stay as they are.

        Returns
        -------
        DataFrame
            One row per parameter: `estimate`, `se`, and the interval `lower` to `upper`. The
            coefficients also have a `p_value` and, unless it is Wald's, its `df`.
        """
        spec, fit = self._fitted()
        check_option("df", df, DF_METHODS)
        root, each, identity = fit.wald_root(), self._df, np.eye(len(spec.coef_names))
        if df == "wald":
            each = None
        elif df == "kenward-roger" or (df == "satterthwaite" and each is None):
            errors = self._linear_model().errors(df)
            root, each = errors.root, errors.df(identity)
        elif inference := fit.inference():
            each = inference.df(identity)
        table = results.likelihood_table(spec, fit, root, each, level)
        if check_flag("exponentiate", exponentiate):
            table = tables.exponentiated(table, self._linear_model().log_ratios())
        return tables.with_whole_labels(table)

    def _fitting_facts(self) -> Facts:
        integral = {0: "", 1: " (Laplace)"}.get(self._n_quad, f" ({self._n_quad}-point quadrature)")
        singular = "; singular: a variance is 0, or effects are perfectly correlated"
        if self._spec.extras:
            singular = "; singular: a variance is 0, or another parameter is at its limit"
        return {
            "Method": f"REML{integral}" if self._reml else f"maximum likelihood{integral}",
            "Fit": f"log-likelihood {self.loglik_:.2f}, AIC {self.aic_:.2f}, BIC {self.bic_:.2f}",
            "Solver": self._solver_facts(),
            "Convergence": self._status + singular * bool(self.singular_),
        }


class BayesianModel(SamplerMixin, MixedModel):
    """A mixed model fitted by sampling its posterior."""

    prior: Any
    coef_prior: Any
    #: What centres far slopes for the default prior; None where nothing is centred.
    _centring: tuple[Floats, ...] | None = None

    def _view(self) -> SampledView:
        return SampledView(self)

    def _linear_model(self) -> MixedLinearModel:
        return MixedLinearModel(self._spec, self._fit, self._context, False, self.draws_)

    def _shrunken(self) -> Any:
        has_any = keys.has_shrinkage(self.coef_prior)
        return partial(keys.shrunken_columns, self.coef_prior) if has_any else None

    def _default_prior(self, name: str) -> Any:
        defaults = [default_prior(name, family) for family in self._outcomes()["families"]]
        return defaults[0] if all(each == defaults[0] for each in defaults) else defaults

    def _fit_arrays(self, problem: Problem) -> MixedFit:
        settings, spec = self._settings(), self._spec
        settings.check_storage(len(spec.coef_names) + len(results.variance_rows(spec)))
        self._centring = origins.centring(spec, problem, self.prior)
        problem = origins.centred(problem, self._centring)
        plain = keys.plain_fit(spec, problem, self.coef_prior)
        priors = resolve_priors(
            spec,
            problem,
            plain.weights,
            prior=self.prior,
            coef_prior=self.coef_prior,
            dispersion_prior=getattr(self, "dispersion_prior", None),
            plain=plain,
        )
        fit_checks.check_flat_coefficients(spec, plain, priors)
        part_checks.warn_of_no_zeros(spec, problem, is_sampled=True)
        found = drawing.draw(problem, plain, priors, settings)
        if is_linear(problem):
            fit_checks.check_resolution(plain.scaled, found.parameters.dispersion)
        elif is_gaussian(problem) and gaussian.suits(problem, priors.table):
            fit_checks.check_resolution(prepare(plain.problem), found.parameters.dispersion)
        if found.has_unweighed_peaks:
            fit_checks.warn_of_peaks()
        given = prior_conflicts.given(self)
        check_priors(spec, problem, plain, priors, given, found.parameters, settings)
        found = origins.restored(found, self._centring)
        rows = results.variance_rows(spec)
        coef = scalars.coef_values(spec, found.parameters.coef)
        values = np.hstack([coef, results.variance_values(rows, found.parameters)])
        labels = results.all_labels(spec)
        if spec.scalars:
            order = results.shown_order(spec)
            values, labels = values[:, order], [labels[c] for c in order]
        shape = settings.n_chains, settings.n_draws
        scales = _global_scales(priors.coefficients, found.parameters, shape)
        self._keep_draws(found.run, values.reshape(*shape, -1), labels, watched=scales)
        self.prior_ = priors.described
        return MixedFit(
            found.parameters,
            found.effects,
            found.effect_draws,
            found.kept,
            settings.n_chains,
            column_means=None if priors.columns is None else priors.columns.means,
        )

    def thinned(self, n_effect_draws: int = 20) -> Self:
        """Return a smaller copy to save and serve, with fewer joint draws of the group effects.

        The summary, the effects' means, and predictions for unseen groups stay as they are. Known
        groups' intervals and densities rest on the draws that remain. With a smooth, every
        prediction does, apart from the means of a linear model.

        Parameters
        ----------
        n_effect_draws : int, default=20
            The draws to keep, at least 20, rounded up to a multiple of `n_chains`.

        Returns
        -------
        estimator
        """
        fit = self._fitted()[1].thinned(check_count("n_effect_draws", n_effect_draws, 20))
        twin = copy.copy(self)
        twin._fit = fit
        return twin

    @property
    def shrinkage_(self) -> pd.DataFrame:
        """The posterior of each shrinkage prior's global scales, in the form of `summary`."""
        spec, fit = self._fitted()
        if fit.parameters.scales is None:
            raise AttributeError("shrinkage_ needs Ridge(), Horseshoe() or R2D2() in coef_prior.")
        joint = JointPrior.of(spec, self.prior_["coef_prior"], fit.column_means)
        scales = _global_scales(joint, fit.parameters, (fit.n_chains, -1))
        draws = tables.draws_frame(np.dstack(list(scales.values())), list(scales))
        return tables.posterior_table(draws, 0.95, "equal")


def _global_scales(
    joint: JointPrior, parameters: Parameters, shape: tuple[int, int]
) -> dict[str, Floats]:
    if parameters.scales is None:
        return {}
    names = joint.scale_names
    return {names[i]: np.exp(parameters.scales[:, i]).reshape(shape) for i in joint.hyperparameters}
