"""Ranking priors by the density of held-out groups."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skmixed._core.base import MAX_R_HAT, Estimator, atomic
from skmixed._core.protocols import view_of
from skmixed._core.report import Report
from skmixed._formula.arguments import check_flag, check_option, seed_sequence
from skmixed._formula.messages import listing, warn
from skmixed.metrics._held_out import check_by, check_has_density
from skmixed.metrics._pipelines import final_step, model_inputs, model_predictors, transformers
from skmixed.model_selection import _candidates as candidates
from skmixed.model_selection import _folds, _parallel
from skmixed.model_selection._split import HOLDOUTS


def _model_has(method: str) -> Callable[[Any], bool]:
    def check(search: "PriorSearchCV") -> bool:
        if not search.refit:
            raise AttributeError(f"{method} needs a fitted model: set refit=True.")
        return hasattr(final_step(search.estimator), method)

    return check


class PriorSearchCV(MetaEstimatorMixin, Estimator):
    """Compare priors by cross-validation, and refit with the best.

    A prior on a covariance barely moves point predictions. So the score is the joint log density
    of each held-out group's rows, with the group's effects integrated out. Every prior sees the
    same folds, and differences are paired by group.

    If the candidates' left sides differ, as ``y`` and ``log(y)`` do, every density is taken to the
    scale of the column by its Jacobian. Candidates that score different things are refused.

    Parameters
    ----------
    estimator : estimator or Pipeline
        A Bayesian skmixed model, or a pipeline that ends in one.
    priors : dict or list
        ``{name: prior}``, or priors named by their `repr`. None is the model's default.
    param : str, default="prior"
        The parameter of the model, or of a pipeline's last step, that takes each prior.
    cv : int, splitter or iterable of (train, test), default=5
        A number of folds, made as by `ClusterKFold`. A splitter that takes groups, such as
        `LeaveOneGroupOut`, gets the levels of `by`.
    by : str or None, default="auto"
        The column whose levels are held out and scored jointly. "auto" is the model's own unit.
        None keeps those folds, but scores each row by itself.
    holdout : {"groups", "rows"}, default="groups"
        Hold out whole groups, or some rows of each so that every group stays in training.
    n_jobs : int, optional
        How many fits joblib runs at once, each on one thread. Scores do not depend on it.
    refit : bool, default=True
        Whether to fit the best prior to all the data, for the prediction methods.
    random_state : int, Generator or RandomState, optional
        Shuffles the folds, which otherwise are fixed, and seeds a model that has no seed.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    comparison_ : DataFrame
        One row for each prior, best first: the total held-out log density `elpd` and its standard
        error `se`; `elpd_diff` from the best and its paired standard error `se_diff`; the worst
        `r_hat` and `ess_bulk` of any fold; and `fit_time`, the mean seconds of a fit.
    pointwise_ : DataFrame
        Each held-out group's log density under each prior.
    best_name_ : str
        The first name in `comparison_`.
    best_prior_ : object
        That prior, as given.
    best_estimator_ : estimator or Pipeline
        The refitted model, if `refit` is true.
    n_splits_ : int
        The number of folds.

    Examples
    --------
    >>> from skmixed import BayesianMixedRegressor
    >>> from skmixed.datasets import load_sleepstudy
    >>> from skmixed.priors import HuangWand, InverseWishart
    >>> model = BayesianMixedRegressor("Reaction ~ Days + (Days | Subject)", random_state=0)
    >>> priors = {"Huang-Wand": HuangWand(), "IW(2, I)": InverseWishart(2, 1)}
    >>> PriorSearchCV(model, priors, cv=6).fit(load_sleepstudy()).best_name_
    'Huang-Wand'
    """

    _splits_response = True

    def __init__(
        self,
        estimator: Any,
        priors: Any,
        *,
        param: str = "prior",
        cv: Any = 5,
        by: str | None = "auto",
        holdout: str = "groups",
        n_jobs: int | None = None,
        refit: bool = True,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.priors = priors
        self.param = param
        self.cv = cv
        self.by = by
        self.holdout = holdout
        self.n_jobs = n_jobs
        self.refit = refit
        self.random_state = random_state
        self.verbose = verbose

    @atomic
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Score every prior on every fold.

        Parameters
        ----------
        X : DataFrame or array-like
            The data. If they hold the response, a pipeline's transformers never see it.
        y : array-like, optional
            The response, unless the formula reads it from `X`.
        sample_weight : array-like of shape (n_rows,), optional
            Frequencies, for the model and the score.

        Returns
        -------
        self : PriorSearchCV
            The fitted search.
        """
        model = final_step(self.estimator)
        check_has_density(model)
        check_by(self.by)
        check_option("holdout", self.holdout, HOLDOUTS)
        check_flag("refit", self.refit)
        if sample_weight is not None and not has_fit_parameter(model, "sample_weight"):
            raise ValueError(f"{type(model).__name__} takes no sample_weight.")
        priors = candidates.name_priors(self.priors)
        models = {
            name: candidates.with_prior(self.estimator, self.param, prior)
            for name, prior in priors.items()
        }
        # A model whose formula is left to the candidates has no response or groups of its own.
        lacks_formula = getattr(model, "formula", "") is None
        template = next(iter(models.values())) if lacks_formula else self.estimator
        seed = seed_sequence(self.random_state)
        rng = None if self.random_state is None else np.random.default_rng(seed)
        with _parallel.recorded_warnings() as early:
            data = _folds.read_data(template, X, y, sample_weight, self.by)
            splits = _folds.make_splits(data, self.estimator, self.cv, self.holdout, rng)
        # Each fold has one seed for all priors, and the refit has the last.
        seeds = [
            {"random_state": candidates.draw_seed(each)}
            if getattr(model, "random_state", None) is None
            else {}
            for each in seed.spawn(len(splits) + 1)
        ]
        scores = self._score(models, data, splits, seeds)

        self.pointwise_, self.comparison_ = _compare(data, scores)
        self.best_name_ = self.comparison_.index[0]
        self.best_prior_, self.n_splits_ = priors[self.best_name_], len(splits)
        fits = [(name, fold.notices) for name, folds in scores.items() for fold in folds]
        if self.refit:
            self.best_estimator_ = candidates.configured(models[self.best_name_], **seeds[-1])
            with _parallel.recorded_warnings() as notices:
                candidates.fit_model(self.best_estimator_, X, y, data.weights)
            fits.insert(0, (self.best_name_, notices))
            is_split = y is None and bool(transformers(self.estimator))
            best = final_step(self.best_estimator_)
            self._withheld = view_of(best).response_columns(X) if is_split else []
        repeated = {notice for _, notices in fits for notice in notices}
        for category, message in dict.fromkeys(each for each in early if each not in repeated):
            warn(message, category)
        _parallel.warn_once(fits)
        return self

    def _score(
        self,
        models: dict[Any, Any],
        data: _folds.HeldOutData,
        splits: list[Any],
        seeds: list[dict[str, Any]],
    ) -> dict[Any, list[_folds.FoldScore]]:
        shared = candidates.task_settings(_parallel.is_parallel(self.n_jobs))

        def task(
            name: Any, fold: int, jacobian: bool, **more: Any
        ) -> Callable[[], _folds.FoldScore]:
            settings = shared | seeds[fold] | more
            place = f"fold {fold + 1} of {len(splits)} under the prior {name!r}"
            arguments = models[name], settings, data, splits[fold], place, jacobian
            return functools.partial(_folds.score_fold, *arguments)

        def trial(name: Any, jacobian: bool) -> _folds.FoldScore:
            with contextlib.suppress(Exception):
                return task(name, 0, jacobian, **candidates.TRIAL)()
            # Only a full fit can tell a bad prior from too short a run.
            return task(name, 0, jacobian)()

        # Candidates with one left side are compared on its scale, which needs no Jacobian.
        jacobian = _folds.mismatch({name: trial(name, False) for name in models}) is not None
        if jacobian and (reason := _folds.mismatch({name: trial(name, True) for name in models})):
            raise ValueError(reason)
        tasks = [task(name, fold, jacobian) for name in models for fold in range(len(splits))]
        results = iter(_parallel.run_tasks(tasks, self.n_jobs, self.verbose, "fit"))
        scores = {name: [next(results) for _ in splits] for name in models}
        for fold in range(len(splits)):
            if reason := _folds.mismatch({name: scores[name][fold] for name in models}):
                raise ValueError(reason)
        return scores

    def verdict(self) -> str:
        """Say in words whether the best prior can be told from the others.

        Returns
        -------
        str
            Which priors trail the best by at least two paired standard errors, and which do not.
        """
        check_is_fitted(self)
        best, others = self.best_name_, self.comparison_.iloc[1:]
        if others.empty:
            return f"{best!r} is the only prior, so there is nothing to compare."
        lead = -others["elpd_diff"]
        is_clear = (lead > 0) & ((lead >= 2 * others["se_diff"]) | np.isinf(lead))
        clear, close = (listing(others.index[keep], len(others)) for keep in (is_clear, ~is_clear))
        sentences = [f"{best!r} scores best."]
        if clear:
            sentences.append(f"It leads {clear} by at least two paired standard errors.")
        if close:
            sentences.append(
                f"It cannot be told apart from {close}: the lead is under two standard errors."
            )
        if (self.comparison_["r_hat"] > MAX_R_HAT).any():
            sentences.append("Some chains had not mixed, so raise n_draws before relying on this.")
        return " ".join(sentences)

    def _report(self) -> Report:
        given, units = self._fitted_with, self.pointwise_.index
        model = final_step(getattr(self, "best_estimator_", self.estimator))
        facts = {"Model": type(model).__name__} | (view_of(model).facts() if given["refit"] else {})
        folds = f"{self.n_splits_}, holding out {given['holdout']}; {len(units):,} units scored"
        facts["Varied"] = given["param"]
        facts["Folds"] = folds + f" ({units.name})" * (units.name is not None)
        return Report(type(self).__name__, facts, self.comparison_, [self.verdict()])

    def _predictive(self, method: str, X: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        X = model_predictors(self.best_estimator_, X, self._withheld)
        return getattr(final_step(self.best_estimator_), method)(X, *args, **kwargs)

    def _evaluative(self, method: str, X: Any, y: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        if y is None:
            X, y = model_inputs(self.best_estimator_, X, y)
        else:
            X = model_predictors(self.best_estimator_, X, self._withheld)
        return getattr(final_step(self.best_estimator_), method)(X, y, *args, **kwargs)

    @available_if(_model_has("predict"))
    def predict(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict`. As in a pipeline, only `X` is transformed."""
        return self._predictive("predict", X, *args, **kwargs)

    @available_if(_model_has("predict_proba"))
    def predict_proba(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict_proba`."""
        return self._predictive("predict_proba", X, *args, **kwargs)

    @available_if(_model_has("predict_interval"))
    def predict_interval(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `predict_interval`."""
        return self._predictive("predict_interval", X, *args, **kwargs)

    @available_if(_model_has("sample_y"))
    def sample_y(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `sample_y`."""
        return self._predictive("sample_y", X, *args, **kwargs)

    @available_if(_model_has("log_predictive_density"))
    def log_predictive_density(self, X: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Call the best model's `log_predictive_density`."""
        return self._evaluative("log_predictive_density", X, y, *args, **kwargs)

    @available_if(_model_has("score"))
    def score(
        self, X: Any, y: Any = None, *args: Any, sample_weight: Any = None, **kwargs: Any
    ) -> Any:
        """Call the best model's `score`, which is R^2 or accuracy and not the search's score."""
        # Metadata routing passes only the arguments that the signature names.
        kwargs |= {} if sample_weight is None else {"sample_weight": sample_weight}
        return self._evaluative("score", X, y, *args, **kwargs)

    @available_if(_model_has("summary"))
    def summary(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Call the best model's `summary`."""
        check_is_fitted(self, "best_estimator_")
        return final_step(self.best_estimator_).summary(*args, **kwargs)

    @property
    def classes_(self) -> Any:
        """The best classifier's classes."""
        return self.best_estimator_.classes_

    @property
    def n_features_in_(self) -> int:
        """The number of columns that the best estimator was fitted to."""
        return self.best_estimator_.n_features_in_

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(final_step(self.estimator))
        for name in ("estimator_type", "classifier_tags", "regressor_tags", "target_tags"):
            setattr(tags, name, getattr(inner, name))
        return tags


def _compare(
    data: _folds.HeldOutData, scores: dict[Any, list[_folds.FoldScore]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the log densities by unit and prior, and the ranking."""
    columns = [_folds.pointwise(data, folds) for folds in scores.values()]
    values = np.column_stack(columns)
    if len(values) < 2:
        raise ValueError(
            f"Standard errors need at least two held-out units, and {len(values)} could be scored. "
            "Use more folds, or a finer column as by."
        )
    elpd = values.sum(axis=0)
    order = np.argsort(-elpd, kind="stable")
    with np.errstate(invalid="ignore"):
        differences = values - values[:, order[:1]]
        table = {
            "elpd": elpd,
            "se": np.sqrt(len(values) * values.var(axis=0, ddof=1)),
            "elpd_diff": elpd - elpd[order[0]],
            "se_diff": np.sqrt(len(values) * differences.var(axis=0, ddof=1)),
        }
    for column, over_folds in (("r_hat", np.max), ("ess_bulk", np.min), ("fit_time", np.mean)):
        table[column] = [over_folds([getattr(f, column) for f in each]) for each in scores.values()]
    names = pd.Index(list(scores), name="prior", tupleize_cols=False)
    by_unit = pd.DataFrame(values, columns[0].index, names)
    return by_unit.iloc[:, order], pd.DataFrame(table, names).iloc[order]
