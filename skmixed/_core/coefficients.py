"""`coef_` and `feature_importances_`, which scikit-learn's selectors read by X's columns."""

import inspect
import re
from collections.abc import Mapping, Sequence
from types import FrameType
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmixed._core.columns import in_order
from skmixed._engine.arrays import Floats
from skmixed._formula.messages import warn

_MISALIGNED = (
    "coef_ follows the formula's terms, which are not the columns of X, so a selector would keep "
    "the wrong columns. Pass importance_getter='feature_importances_'."
)


class CoefficientsMixin:
    """Gives a selector one number for each column of X, or nothing."""

    n_features_in_: int
    #: Whether the stored `coef_` has one entry for each column of X, in its order.
    _coef_lines_up = False
    #: The variance of each column's part of the linear predictor.
    _column_variances: dict[str, float] | None = None

    def _input_names(self) -> list[str]:
        unnamed = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", unnamed))

    def _keep_coef(self, coef: Floats, columns: Sequence[str | None], read: Sequence[str]) -> bool:
        """Store `coef_`, in X's order if its `columns` are X's own, and say whether they are."""
        ordered = in_order(coef, columns, read, self._input_names())
        self.coef_, self._coef_lines_up = (coef, False) if ordered is None else (ordered, True)
        return self._coef_lines_up

    def _coefficients(self) -> tuple[Floats, bool]:
        """Return `coef_`, and whether it lines up with the columns of X."""
        check_is_fitted(self)
        return vars(self)["coef_"], self._coef_lines_up

    @property
    def coef_(self) -> Floats:
        """The coefficients other than the intercept; in X's order if its columns are the terms."""
        coef, lines_up = self._coefficients()
        # Selectors check neither names nor length, and an array cannot tell them. Finding no
        # coef_, they turn to feature_importances_.
        if not lines_up and _is_selector(2):
            raise AttributeError(_MISALIGNED)
        if not lines_up and _is_selector(3):
            warn(_MISALIGNED)  # The user's own getter, which may put them in order.
        return coef

    @coef_.setter
    def coef_(self, value: Floats) -> None:
        vars(self)["coef_"] = value

    @property
    def feature_importances_(self) -> Floats:
        """For each column of X, the sd over the training rows of the terms that read it."""
        check_is_fitted(self)
        if (found := self._column_variances) is None:
            raise AttributeError("This model was saved without feature_importances_. Refit it.")
        return np.sqrt([found.get(name, 0.0) for name in self._input_names()])


def check_numbering(parameters: Mapping[str, Any]) -> None:
    """Refuse a fit in which `RFE` has moved a column that the estimator names by its position."""
    frame = _caller(2, "sklearn.feature_selection._rfe")
    # RFE passes a bare array, so only its own frame knows which columns are left.
    kept = frame.f_locals.get("features") if frame else None
    if not isinstance(kept, np.ndarray):
        return
    texts = [value for value in parameters.values() if isinstance(value, str | list | tuple)]
    for j in map(int, re.findall(r"\bx(\d+)\b", str(texts))):
        if j < len(kept) and kept[j] != j:
            raise ValueError(
                f"RFE has dropped x{j} or a column before it, so 'x{j}' would mean column "
                f"{kept[j]} of X. Put the columns that the formula names first, and pass an "
                "importance_getter that ranks them highest; or use SelectFromModel."
            )


def _is_selector(depth: int) -> bool:
    """Say whether the function so many calls up is a selector's reader of importances."""
    return _caller(depth, "sklearn.feature_selection._base") is not None


def _caller(depth: int, module: str) -> FrameType | None:
    """Return the frame so many calls above this function's caller, if it belongs to `module`."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame else None
    return frame if frame and frame.f_globals.get("__name__") == module else None
