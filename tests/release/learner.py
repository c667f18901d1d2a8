"""The learner inside saved models. scikit-learn's own may not load in its other releases."""

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin


# The saved files name this class, so it must stay here.
class LeastSquares(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        root = np.sqrt(np.ones(len(y)) if sample_weight is None else sample_weight)
        self.coef_ = np.linalg.lstsq(self._design(X) * root[:, None], y * root)[0]
        return self

    def predict(self, X):
        return self._design(X) @ self.coef_

    def _design(self, X):
        return np.column_stack([np.ones(len(X)), np.asarray(X, dtype=float)])
