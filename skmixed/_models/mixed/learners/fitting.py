"""The fitting sequence and results of the models whose fixed part is a learner."""

from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmixed._core import saving
from skmixed._core.base import Estimator, atomic
from skmixed._core.printing import Facts
from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.arguments import check_count, seed_sequence, split_given
from skmixed._formula.formula import expand_terms, has_dot, parse_formula, term_label
from skmixed._formula.frame import Table, as_frame, has_names, read_weights, report_missing
from skmixed._formula.left_sides import response_columns
from skmixed._formula.messages import listing, warn
from skmixed._formula.response import ValueSpec
from skmixed._formula.syntax import Node, source, walk
from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.learners.alternation import FOLDS, Alternation
from skmixed._models.mixed.learners.features import FeatureSpec, gaps, takes_gaps
from skmixed._models.mixed.learners.learner import Learner, scores
from skmixed._models.mixed.learners.records import RECORDS
from skmixed._models.mixed.methods import PredictionMixin
from skmixed._models.mixed.prediction.rows import AVERAGED
from skmixed._models.mixed.results import summary as results
from skmixed._models.mixed.results.facts import mixed_facts
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.view import MixedView

saving.register(RECORDS)

# The column, added to new rows, in which the learner's prediction reaches the mixed model.
_PREDICTED = "(the learner's prediction)"
# A learner's mean error, as a share of the sd of an unseen group's row, that is worth a warning.
_BIASED = 0.25


class LearnerModel(PredictionMixin, Estimator):
    """Alternates a learner with a mixed model, which then predicts with the learner as offset."""

    estimator: Any
    formula: str | None
    n_folds: int | None
    max_iter: int
    tol: float
    random_state: Any
    context: Any
    missing: str
    known_covariance: Any
    estimator_: Any
    n_iter_: int
    n_fits_: int
    _features: FeatureSpec
    #: What the learner's scores are multiplied by.
    _scale: float
    #: By factor, from groups held out whole: the fit with its covariance, and the residual sd.
    _unseen: dict[int, MixedFit]
    _unseen_sds: dict[int, float]
    #: The share of the rows on which the learner's error was measured.
    _held_share: float = 1.0

    def _mixed_model(self, formula: str) -> Any:
        """Return the unfitted mixed estimator for this kind of response."""
        raise NotImplementedError

    def _default_learner(self) -> Any:
        raise NotImplementedError

    def _outcomes(self) -> dict[str, Any]:
        return self._mixed_model(_mixed_formula(self.formula))._outcomes()

    @atomic
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the learner and the group effects.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns)
            The learner's columns and the groups; the response too, unless `y` is given. An array's
            columns are called x0, x1, ...
        y : array of shape (n,), optional
            The response, in place of the formula's left side.
        sample_weight : array of shape (n,), optional
            Frequencies. A learner that takes no weights gets each row that many times, so they
            must then be whole numbers.

        Returns
        -------
        self : estimator
            The fitted model. If the fit fails, the estimator is left as it was.
        """
        n_folds = None if self.n_folds is None else check_count("n_folds", self.n_folds, 2)
        max_iter = check_count("max_iter", self.max_iter, 1)
        if not isinstance(self.tol, Real) or not self.tol > 0:
            raise ValueError(f"tol must be a number above 0; got {self.tol!r}.")
        template, salt = self._seeded_learner()
        spec, problem, features, table = self._read(X, y, sample_weight, template)
        learner = Learner(template, features, table, problem.y, problem.weight, spec.classes)
        mixed = self._mixed_model("1")
        mixed._spec = spec
        alternation = Alternation(problem, learner, mixed._fit_arrays, n_folds, salt)
        _check_sparse_factors(spec, alternation)
        found = alternation.run(max_iter, float(self.tol))
        if not found.has_settled:
            warn(
                f"The group effects had not settled after {max_iter} rounds. The predictions and "
                "their intervals hold, but may improve: raise max_iter, or use a steadier learner.",
                ConvergenceWarning,
            )
        fit = mixed._fit_arrays(found.problem)
        self.singular_, self._scale = mixed.singular_, found.scale
        self._held_share = found.held_share
        if spec.classes is None or not spec.factors:
            fit = _without_coefficients(spec, problem, fit, type(template).__name__)
        self._fit, self._unseen = _with_unseen(problem, fit, found.unseen)
        sds = {
            f: float(each.parameters.dispersion[0, 0] ** 0.5) for f, each in found.unseen.items()
        }
        self._unseen_sds = {
            f: sd for f, sd in sds.items() if sd**2 > fit.parameters.dispersion[0, 0]
        }
        part = spec.parts[0]
        offsets = [*part.offsets, ValueSpec(source(Node("name", _PREDICTED)), [_PREDICTED])]
        self._spec, self._features = (
            replace(spec, parts=[replace(part, offsets=offsets)]),
            learner.spec,
        )
        self.estimator_, self.n_iter_, self.n_fits_ = found.fitted, found.n_rounds, learner.n_fits
        self.n_obs_, self.n_features_in_ = spec.n_obs, spec.n_features
        if spec.feature_names is not None:
            self.feature_names_in_ = np.array(spec.feature_names, dtype=object)
        return self

    def _seeded_learner(self) -> tuple[Any, int]:
        """Return a checked copy of the learner, and the number that shuffles the folds."""
        given = self._default_learner() if self.estimator is None else self.estimator
        if isinstance(given, type) or not all(hasattr(given, m) for m in ("fit", "predict")):
            raise ValueError(
                "estimator must be a scikit-learn learner, such as "
                f"HistGradientBoostingRegressor(), with the formula after it; got {given!r}."
            )
        if is_classifier(given) and not is_classifier(self):
            raise ValueError(
                f"{type(given).__name__} is a classifier. Pass a regressor, or use "
                "RandomEffectsClassifier."
            )
        template = clone(given)
        if self.random_state is None:
            return template, 0
        seed = int(seed_sequence(self.random_state).generate_state(1)[0] >> 1)
        unset = [name for name, value in template.get_params().items() if value is None]
        seeds = {name: seed for name in unset if name.rpartition("__")[2] == "random_state"}
        return template.set_params(**seeds), seed

    def _read(
        self, X: Any, y: Any, sample_weight: Any, learner: Any
    ) -> tuple[DesignSpec, Problem, FeatureSpec, Table]:
        """Return the mixed model's design and rows, the learner's columns, and those rows of X."""
        table, outcomes = Table(as_frame(X)), self._outcomes()
        options = {"X": X, "y": y, "context": self._context, "missing": self.missing, **outcomes}
        weights = read_weights(sample_weight, len(table))
        spec, problem = build_design(sample_weight=weights, **options)
        hidden = {spec.outcomes[0], *response_columns(outcomes["formulas"], table, self._context)}
        for each in spec.factors:
            hidden.update(each.members.variables if each.members else each.groups.columns)
        columns = [name for name in table.names if name not in hidden]
        if not columns:
            raise ValueError(
                "X has no column for the learner beside the response and the groups. Add some, or "
                "use MixedRegressor or MixedClassifier."
            )
        features = FeatureSpec(columns, has_names(X), takes_gaps(learner))
        keep: Bools = spec.complete(table, 0)
        keep &= self._view().has_response(table, y) & (weights is None or weights > 0)
        if (dropped := keep & ~features.usable(table)).any():
            report_missing(
                table, [c for c in columns if gaps(table, c).any()], dropped, self.missing
            )
            keep &= ~dropped
            weights = keep * (1.0 if weights is None else weights)
            spec, problem = build_design(sample_weight=weights, **options)
        return spec, problem, features, table.take(keep)

    def _table(self, X: Any) -> Table:
        table = super()._table(X)
        if _PREDICTED in table:
            return table
        usable, values = self._features.usable(table), np.full(len(table), np.nan)
        if usable.any():
            features = self._features.build(table.take(usable))
            values[usable] = self._scale * scores(self.estimator_, features)
        return Table(as_frame(table).assign(**{_PREDICTED: values}))

    def _rows(self, X: Any, y: Any = None, **options: Any) -> Any:
        if options.get("given") is not None:
            given_X, given_y = split_given(options["given"])
            options["given"] = self._table(given_X), given_y
        rows, evidence = super()._rows(X, y, **options)
        # A learner errs more in groups that it has not seen, which lowers those rows' precision.
        noise = own = self._fit.parameters.dispersion[0, 0]
        for f, sd in self._unseen_sds.items():
            noise = np.maximum(noise, (rows.sources[f] == AVERAGED) * sd**2)
        return replace(rows, size=rows.size * own / noise) if self._unseen_sds else rows, evidence

    def _view(self) -> MixedView:
        return MixedView(self)  # type: ignore[arg-type]

    def _linear_model(self) -> Any:
        raise ValueError(
            f"{type(self).__name__} has a learner in place of coefficients, so there are none to "
            "test or average. Use sklearn.inspection, or a mixed model with s(x) terms."
        )

    def learner_input(self, X: Any) -> Any:
        """Return rows as `estimator_` takes them: without the groups and the response.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns)

        Returns
        -------
        DataFrame or ndarray
            Text and categories are coded, if the learner needed that.
        """
        return self._features.build(super()._table(X))

    @property
    def covariance_(self) -> dict[str, pd.DataFrame]:
        """Each factor's covariance: how an unseen group departs from the learner's predictions."""
        check_is_fitted(self)
        return results.covariance_tables(self._spec, self._fit.parameters)

    @property
    def random_effects_(self) -> dict[str, pd.DataFrame]:
        """Each factor's effects, level by term."""
        check_is_fitted(self)
        return results.effect_tables(self._spec, self._fit)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the sds and correlations, which describe the errors of held-out predictions.

        Parameters
        ----------
        level : float, default=0.95
            The confidence of each interval, which takes the learner's predictions as given.

        Returns
        -------
        DataFrame
            One row per parameter: `estimate`, `se`, and the interval `lower` to `upper`.
        """
        check_is_fitted(self)
        spec, p = self._spec, len(self._spec.coef_names)

        def table_of(fit: MixedFit) -> pd.DataFrame:
            table = results.likelihood_table(spec, fit, np.eye(p), None, level)
            return table.iloc[p:][["estimate", "se", "lower", "upper"]]

        table = table_of(self._fit)
        for f, fit in self._unseen.items():
            labels = [r.label for r in results.variance_rows(spec) if r.terms and r.owner == f]
            table.loc[labels] = table_of(fit).loc[labels]
        for f, sd in self._unseen_sds.items():
            bounds = table.loc["sd(residual)"]
            table.loc[f"sd(residual|unseen {spec.factors[f].name})"] = bounds * sd / bounds.iloc[0]
        if self._held_share < 1:
            # Only the held-out rows say how large the errors are.
            (sd, se, *ends), wider = table.loc["sd(residual)"], self._held_share**-0.5
            table.loc["sd(residual)"] = [sd, se * wider, *(sd * (e / sd) ** wider for e in ends)]
        return table

    def _facts(self) -> Facts:
        facts = mixed_facts(self._fitted_with["formula"] or "no random terms", self._spec)
        columns = len(self._features.columns)
        return {"Learner": f"{type(self.estimator_).__name__}, on {columns:,} column(s)"} | facts

    def _fitting_facts(self) -> Facts:
        whole = ", ".join(self._spec.factors[f].name for f in self._unseen)
        held = f"rows, in {self._fitted_with['n_folds'] or FOLDS} folds"
        if self._held_share < 1:
            held = f"{self._held_share:.0%} of the rows"
        return {
            "Held out": held + f"; whole groups of {whole}" * bool(whole),
            "Rounds": f"{self.n_iter_}, with {self.n_fits_} fits of the learner",
        }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _mixed_formula(text: Any) -> str:
    """Return the formula with the random terms' columns as its fixed part."""
    if text is None:
        return "1"
    formula = parse_formula(text)
    every = (Node("name", "every column"),)
    terms = [term for term in expand_terms(formula.fixed, (every[0].value,)) if term]
    names = [each.value for each in walk(formula.fixed) if each.kind == "name"]
    if others := [term_label(term) for term in terms if term != every] or names:
        raise ValueError(
            f"The formula may hold only random terms and offsets, as in 'y ~ (1 | group)', but has "
            f"{listing(others)}. The learner sees every column but the response and the groups: "
            "to choose among them, drop columns from X or give the learner a ColumnTransformer."
        )
    groups = {name for term in formula.random for name in term.columns}
    slopes = [
        ":".join(f"({source(factor)})" for factor in term)
        for random in formula.random
        for term in expand_terms(random.terms)
        if term and groups.isdisjoint(each.value for factor in term for each in walk(factor))
    ]
    return " + ".join([f"{text}\n" + " - ." * has_dot(formula.fixed), "1", *slopes])


def _check_sparse_factors(spec: DesignSpec, alternation: Alternation) -> None:
    """Refuse groups that would have to be held out whole, but are tied to the others."""
    for f in np.flatnonzero(alternation.recognisable):
        if spec.factors[f].is_sparse:
            pairs = zip(alternation.learner.spec.columns, alternation.shares[f], strict=True)
            raise ValueError(
                f"The learner could tell the groups of {spec.factors[f].name!r} apart by "
                f"{listing([name for name, share in pairs if share])}, and take in their effects. "
                "Under mm() or known_covariance, groups cannot be held out whole to prevent that. "
                "Drop those columns, or use MixedRegressor or MixedClassifier with s(x) terms."
            )


def _without_coefficients(spec: DesignSpec, problem: Problem, fit: MixedFit, name: str) -> MixedFit:
    """Move the learner's mean errors into the effects. Their uncertainty stays."""
    coef, effects = fit.parameters.coef, fit.effects
    if effects:
        # A row of mm() moves by the sum of its weights.
        Z = np.hstack([f.Z * f.at_rows(np.ones((f.n_levels, 1))) for f in problem.factors])
        missed = problem.X @ coef[0]
        norms = np.linalg.norm(Z, axis=0) + 1e-300
        shifts = np.linalg.lstsq(Z / norms, missed)[0] / norms
        edges = np.cumsum([each.size for each in problem.factors])[:-1]
        effects = tuple(map(np.add, effects, np.split(shifts, edges)))
        spread = fit.parameters.dispersion[0, 0] + sum(
            _mean_variance(problem, fit, f) for f in range(len(effects))
        )
        if np.mean(missed**2) > _BIASED**2 * spread:
            worst = np.argmax(np.abs(coef[0]) * np.linalg.norm(problem.X, axis=0))
            warn(
                f"{name} does not follow the data on average: its held-out predictions miss the "
                f"coefficient of {spec.coef_names[worst]!r} by {coef[0, worst]:.3g}. Known groups' "
                "effects make up for that, but unseen groups' predictions and intervals do not. "
                "Use a more flexible learner."
            )
    parameters = replace(fit.parameters, coef=np.zeros_like(coef))
    draws = tuple(each[None] for each in effects)
    return replace(fit, parameters=parameters, effects=effects, effect_draws=draws)


def _mean_variance(problem: Problem, fit: MixedFit, f: int) -> float:
    loadings: Floats = problem.factors[f].marginal_Z @ fit.parameters.roots[f][0]
    return float(np.average(np.sum(loadings**2, axis=1), weights=problem.weight))


def _with_unseen(
    problem: Problem, fit: MixedFit, unseen: dict[int, MixedFit]
) -> tuple[MixedFit, dict[int, MixedFit]]:
    """Give a factor its covariance among held-out groups, if the learner hid some of that.

    Known groups keep their effects and errors, which answer to what the learner left them.
    """
    larger = {
        f: replace(other, effects=(), effect_draws=(), uncertainty=None, sensitivity=None)
        for f, other in unseen.items()
        if _mean_variance(problem, other, f) > _mean_variance(problem, fit, f)
    }
    roots = tuple(larger.get(f, fit).parameters.roots[f] for f in range(len(fit.effects)))
    return replace(fit, parameters=replace(fit.parameters, roots=roots)), larger
