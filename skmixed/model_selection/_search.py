"""Ranking priors by the density of held-out groups."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skmixed._core.base import MAX_R_HAT, atomic
from skmixed._core.protocols import view_of
from skmixed._core.report import Report
from skmixed._formula.arguments import check_flag, check_option, seed_sequence
from skmixed._formula.messages import listing, warn
from skmixed.metrics._held_out import check_by, check_has_density
from skmixed.metrics._pipelines import final_step, transformers
from skmixed.model_selection import _candidates as candidates
from skmixed.model_selection import _folds, _parallel
from skmixed.model_selection._best_model import BestModel
from skmixed.model_selection._ranking import rank
from skmixed.model_selection._scoring import score_folds
from skmixed.model_selection._split import HOLDOUTS


class PriorSearchCV(BestModel):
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
        ``{name: prior}``, or priors named by their `repr`. None is the model's default. With
        ``param="grid"``, a scikit-learn parameter grid or a list of them.
    param : str, default="prior"
        The parameter of the model, or of a pipeline's last step, that takes each prior. "grid"
        varies several together; a pipeline's earlier steps are reached as ``step__name``.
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
        That prior, as given; under a grid, the best candidate's `prior`.
    best_params_ : dict
        The best candidate's parameters.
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
    # Searches saved by 0.1.0 lack this.
    _params: dict[Any, dict[str, Any]] | None = None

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
        self._params = params = candidates.read_candidates(self.priors, self.param)
        models = {name: candidates.with_params(self.estimator, params[name]) for name in params}
        # A model whose formula is left to the candidates has no response or groups of its own.
        lacks_formula = getattr(model, "formula", "") is None
        template = next(iter(models.values())) if lacks_formula else self.estimator
        seed = seed_sequence(self.random_state)
        rng = None if self.random_state is None else np.random.default_rng(seed)
        with _parallel.recorded_warnings() as early:
            data = _folds.read_data(template, X, y, sample_weight, self.by)
            splits = _folds.make_splits(data, self.estimator, self.cv, self.holdout, rng)
        # Each fold has one seed for all priors, and the refit has the last.
        seeds = [candidates.draw_seed(each) for each in seed.spawn(len(splits) + 1)]
        folds = [
            _folds.Fold(data, *split, seeds[k], f"fold {k + 1} of {len(splits)}")
            for k, split in enumerate(splits)
        ]
        scores = score_folds(models, folds, n_jobs=self.n_jobs, verbose=self.verbose, raises=True)

        self.pointwise_, self.comparison_ = rank(data, scores)
        self.best_name_, self.n_splits_ = self.comparison_.index[0], len(folds)
        if self.param == "grid":
            self.best_prior_ = getattr(final_step(models[self.best_name_]), "prior", None)
        else:
            (self.best_prior_,) = params[self.best_name_].values()
        fits = [(name, fold.notices) for name, each in scores.items() for fold in each]
        if self.refit:
            self.best_estimator_ = candidates.seeded(models[self.best_name_], seeds[-1])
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

    @property
    def best_params_(self) -> dict[str, Any]:
        """The best candidate's parameters, named as in `param` or the grid."""
        if self._params is None:
            return {self._fitted_with["param"]: self.best_prior_}
        return dict(self._params[self.best_name_])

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
