"""What the fitted target regression says of new rows, and of the arms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skmixed._core.residuals import ResidualsMixin
from skmixed._core.tables import wald_table
from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.arguments import check_flag, check_option, tail_probability
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.frame import Table
from skmixed._formula.groups import learn_groups
from skmixed._formula.messages import listing
from skmixed._models.dropout import results
from skmixed._models.dropout.engine.hazards import log_completing
from skmixed._models.dropout.spec import DropoutSpec
from skmixed._models.mixed.univariate import MixedRegressor
from skmixed._models.mixed.view import MixedView

# A column with more values than this is a covariate, not an arm.
_MAX_ARMS = 7


class TargetMixin(ResidualsMixin):
    """Applies the target regression at each target visit."""

    fixed_effects_: pd.Series
    coef_covariance_: pd.DataFrame
    hazard_coef_: pd.DataFrame
    visits_: pd.DataFrame
    outcome_model_: MixedRegressor
    _spec: DropoutSpec
    _context: Any
    _floor: float
    _residual_variance: Any
    # None in a model that was saved without it.
    _coef_root: Floats | None = None

    def _outcome(self) -> MixedView:
        return MixedView(self.outcome_model_)

    def _means(self, rows: Floats) -> Floats:
        """Return the fitted values, with a column for each target visit."""
        coefs = self.fixed_effects_.to_numpy().reshape(len(self._spec.targets), -1)
        return np.column_stack([rows @ coef for coef in coefs])

    def _variances(self, rows: Floats) -> Floats:
        """Return the variances of `_means`."""
        if self._coef_root is None:
            variance = ((rows @ self.coef_covariance_.to_numpy()) * rows).sum(axis=1)
            return np.maximum(variance, 0)[:, None]
        roots = np.split(self._coef_root, len(self._spec.targets), axis=1)
        return np.column_stack([((rows @ root.T) ** 2).sum(axis=1) for root in roots])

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

    def predict(
        self, X: Any, effects: str = "conditional", given: None = None, *, return_std: bool = False
    ) -> Any:
        """Predict the target visit's outcome from the target regression.

        Parameters
        ----------
        X : DataFrame
            Rows with the target formula's columns; no others are needed.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            All three agree, since the target regression has no subject effects.
        given : None
            Refused for the same reason.
        return_std : bool, default=False
            Whether to return the sd of a new observation too, as in `predict_interval`.

        Returns
        -------
        mean : ndarray of shape (n_rows,), or (n_rows, n_visits) if `target_visit` is a list
            The mean at the target visit, whichever visit the row is; NaN if a covariate is missing.
        std : ndarray of the same shape
            Only with `return_std`.
        """
        rows, unbounded = self._target_rows(X, effects, given)
        visits = slice(None) if self._spec.is_listed else 0
        if not check_flag("return_std", return_std):
            return self._means(rows)[:, visits]
        variance = self._variances(rows) + self._residual_variance
        variance[unbounded] = np.inf
        return self._means(rows)[:, visits], np.sqrt(variance)[:, visits]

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
            "mean" rests on `coef_covariance_` alone. "observation" adds the completers'
            weighted residual variance, so it also needs right hazards and roughly normal
            residuals of constant variance.
        effects, given
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, 2), or (n_rows, n_visits, 2) if `target_visit` is a list
            The lower and upper limits.
        """
        check_option("kind", kind, ("observation", "mean"))
        rows, unbounded = self._target_rows(X, effects, given)
        variance = self._variances(rows) + (kind == "observation") * self._residual_variance
        variance[unbounded] = np.inf
        reach = -special.ndtri(tail_probability(level)) * np.sqrt(variance)
        limits = self._means(rows)[..., None] + reach[..., None] * [-1, 1]
        return limits if self._spec.is_listed else limits[:, 0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return R^2 at the target visit, weighted by one over each subject's chance to reach it.

        The outcomes are taken as recorded, whatever `delta` is.

        Parameters
        ----------
        X : DataFrame
            Whole subjects, as for `fit`. The fitted hazards give their weights.
        y : array-like of shape (n_rows,), optional
            The outcome; by default the formula's left side.

        Returns
        -------
        float
            The weighted coefficient of determination; its mean over several target visits.
        """
        check_is_fitted(self)
        found = self._spec.completers(self._outcome().spec, X, y, self._context)
        losing, scores, chances = self.visits_["dropouts"].to_numpy() > 0, [], []
        for j, (last, rows, predictors) in enumerate(found):
            if len(last) < 2:
                raise ValueError(
                    f"R^2 needs at least two completers, and these data have {len(last)}. Pass "
                    "whole subjects, and more of them: in cross-validation, split with "
                    "ClusterKFold."
                )
            predictors = predictors[:, losing[: predictors.shape[1]]]
            coef = self.hazard_coef_.to_numpy()[: predictors.shape[1]]
            log_k = log_completing(predictors, coef, self._floor)
            predicted = self._means(rows)[:, j]
            scores.append(r2_score(last, predicted, sample_weight=special.softmax(-log_k)))
            chances.append(np.exp(log_k))
        results.warn_if_small(min(chances, key=np.min))
        return float(np.mean(scores))

    def arm_means(self, X: Any, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return each arm's mean at each target visit, had nobody left.

        The target's other covariates are averaged over the subjects of X, alike for every arm.

        Parameters
        ----------
        X : DataFrame
            Rows with the subject and the target formula's columns.
        by : str, optional
            The target's column that holds the arms; by default its first with at most 7 values.
            If it has none, the means are over everyone.
        level : float, default=0.95
            The coverage of the normal intervals.

        Returns
        -------
        DataFrame
            Indexed by arm and visit: `estimate`, `se`, `lower` and `upper`.
        """
        check_is_fitted(self)
        spec, table = self._spec, self._outcome().spec.table(X)
        names = spec.target.variables
        if by is not None and (not isinstance(by, str) or by not in names):
            raise ValueError(
                f"by must be a column of the target formula, which has {listing(names) or 'none'}; "
                f"got {by!r}. Refit with the arm in target."
            )
        complete = table.complete([*names, *spec.subject])
        if not complete.any():
            raise ValueError(f"X has no row with all of {listing([*names, *spec.subject])}.")
        codes = learn_groups(table.take(complete), spec.subject)[1]
        first = np.flatnonzero(complete)[np.unique(codes, return_index=True)[1]]
        people = table.frame[names].iloc[first].reset_index(drop=True)
        found = {name: Table(people).labels(name).used() for name in names}
        by = by or next((n for n in names if len(found[n].levels) <= _MAX_ARMS), None)
        frames = [people]
        if by is not None:
            examples = np.unique(found[by].codes, return_index=True)[1]
            same = (people[by].array.take(np.full(len(people), i)) for i in examples)
            frames = [pd.DataFrame({**people, by: values}) for values in same]
        tables = [Table(frame) for frame in frames]
        rows = np.array([spec.target.build(each, self._context).mean(axis=0) for each in tables])
        se, order = np.sqrt(self._variances(rows)), np.argsort(spec.targets)
        se[[inestimable([Use(spec.target)], each, self._context).any() for each in tables]] = np.inf
        index = pd.Index([spec.visits[t] for t in sorted(spec.targets)], name=spec.visit)
        if by is not None:
            index = pd.MultiIndex.from_product([found[by].levels, index], names=[by, spec.visit])
        means = self._means(rows)[:, order].ravel()
        return wald_table(means, se[:, order].ravel(), index, level).drop(columns="p_value")
