"""Any scikit-learn learner, with group effects."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed._models.mixed.classification import ClassificationMixin
from skmixed._models.mixed.docstrings import documented
from skmixed._models.mixed.learners.fitting import LearnerModel
from skmixed._models.mixed.methods import RegressionMixin
from skmixed._models.mixed.univariate import MixedClassifier, MixedRegressor


class _WithSettings(LearnerModel):
    def __init__(
        self,
        estimator: Any = None,
        formula: str | None = None,
        *,
        n_folds: int | None = None,
        max_iter: int = 10,
        tol: float = 0.5,
        random_state: Any = None,
        context: Any = None,
        missing: str = "drop",
        known_covariance: Any = None,
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.n_folds = n_folds
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.context = context
        self.missing = missing
        self.known_covariance = known_covariance


@documented
class RandomEffectsRegressor(RegressionMixin, _WithSettings):
    """A Gaussian mixed model whose fixed part is any scikit-learn regressor.

    The variances come from held-out predictions, so a learner that overfits does not shrink them.
    The residual sd thus includes the learner's own error. Intervals for a mean do not.

    Parameters
    ----------
    estimator : regressor or Pipeline, optional
        It sees every column but the response and the groups, and need not take weights. The
        default is ``HistGradientBoostingRegressor()``.
    {learner}
    {known_covariance}

    Attributes
    ----------
    {learner_fitted}

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from skmixed import RandomEffectsRegressor
    >>> from skmixed.datasets import load_sleepstudy
    >>> model = RandomEffectsRegressor(LinearRegression(), "Reaction ~ (Days | Subject)")
    >>> model.fit(load_sleepstudy()).estimator_.coef_.round(2)
    array([10.47])
    """

    def _mixed_model(self, formula: str) -> MixedRegressor:
        return MixedRegressor(formula, known_covariance=self.known_covariance)

    def _default_learner(self) -> Any:
        from sklearn.ensemble import HistGradientBoostingRegressor  # Slow to import.

        return HistGradientBoostingRegressor()


@documented
class RandomEffectsClassifier(ClassificationMixin, _WithSettings):
    """A logistic mixed model of two classes whose fixed part is any scikit-learn learner.

    The learner's held-out scores are rescaled to log-odds, so an overconfident one does no harm.

    Parameters
    ----------
    estimator : classifier, regressor or Pipeline, optional
        It sees every column but the response and the groups. A classifier learns the classes, with
        weights that allow for the effects if it takes any. A regressor learns the log-odds, by
        Newton's steps. The default is ``HistGradientBoostingClassifier()``.
    {learner}
    {known_covariance}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The classes; the second is the event.
    calibration_ : Series
        The log-odds at zero effects are `learner` times the learner's score, plus these
        coefficients of the intercept and of any random slopes' columns.
    {learner_fitted}
    """

    def _mixed_model(self, formula: str) -> MixedClassifier:
        return MixedClassifier(formula, known_covariance=self.known_covariance)

    def _default_learner(self) -> Any:
        from sklearn.ensemble import HistGradientBoostingClassifier  # Slow to import.

        return HistGradientBoostingClassifier()

    @property
    def classes_(self) -> Any:
        """The two classes; the second is the event."""
        check_is_fitted(self)
        return self._spec.classes

    @property
    def calibration_(self) -> pd.Series:
        """What turns the learner's scores into log-odds."""
        check_is_fitted(self)
        values = [self._scale, *self._fit.parameters.coef[0]]
        return pd.Series(values, ["learner", *self._spec.coef_names])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
