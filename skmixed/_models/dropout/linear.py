"""The dropout model's target regression, as inference sees it."""

from typing import Any

import numpy as np

from skmixed._core.linear import LinearModel, Part
from skmixed._engine.arrays import Bools, Floats, block_slices
from skmixed._formula.frame import Table
from skmixed._models.dropout.tipping import TippingMixin


class TargetModel(LinearModel):
    """One linear predictor for each target visit. Its training rows are one for each subject."""

    def __init__(self, model: TippingMixin) -> None:
        self.model, spec, outcome = model, model._spec, model._outcome().spec.parts[0]
        target, left = spec.target, outcome.response if outcome.expression else None
        spans, parts = block_slices([len(target.names)] * len(spec.targets)), []
        for t, span in zip(spec.targets, spans, strict=True):
            prefix = spec.labels[span.start].removesuffix(target.names[0])
            parts.append(Part(spec.visits[t], target, span, prefix, left=left, is_linear=False))
        root = model._coef_root
        if root is None:
            values, vectors = np.linalg.eigh(model.coef_covariance_)
            root = (vectors * np.sqrt(values.clip(0))).T
        estimate = model.fixed_effects_.to_numpy()
        super().__init__(list(spec.labels), estimate, root, None, parts, model._context, spec.visit)

    def table(self, X: Any) -> Table:
        return self.model._outcome().spec.table(X)

    def is_training_data(self, X: Any, y: Any) -> bool:
        given = vars(self.model) | getattr(self.model, "_fitted_with", {})
        try:
            self._first = self.model._again(X.frame, y, given)[0].attendance.first
        except ValueError:
            return False
        return True

    def training_rows(self, table: Table, y: Any, j: int) -> Bools:
        """Mark each subject's first row, in the table that `is_training_data` has passed."""
        return self._first

    def mean_response(self, table: Table, j: int, effects: str, shares: Any) -> Floats:
        assert self.root is not None
        part = self.parts[j]
        points = np.vstack([self.estimate, self.root])[:, part.columns]
        return shares @ part.terms.build(table, self.context) @ points.T
