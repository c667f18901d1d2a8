"""What the log score needs of a mixed model, beyond its public density."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.scales import ScoredResponse
from skmixed._engine.arrays import Floats
from skmixed._models.mixed.methods import PredictionMixin
from skmixed._models.mixed.prediction import density


class ScoringMixin(PredictionMixin):
    """The responses' scales, and densities of weighted rows."""

    def _scored_responses(self, X: Any, y: Any) -> list[ScoredResponse]:
        table, found = self._table(X), []
        for part, values in zip(self._spec.parts, self._observed(table, y).T, strict=True):
            left, discrete = part.response if part.expression else None, part.family.discrete
            found.append(ScoredResponse(part.name, values, discrete, left, table, self._context))
        return found

    def _weighted_density(self, X: Any, y: Any, by: str, weights: Floats) -> pd.Series:
        """Return each unit's log density, with each row's likelihood raised to its weight."""
        table = self._table(X)
        rows, _ = self._rows(table, y, needs="response")
        unit, labels = density.units_of(self._spec, table, by, None)
        # The copies of a row with no label would each be a unit, with effects of their own.
        alone = labels.isna()[unit]
        rows = replace(rows, weight=np.where(alone, 1.0, weights)[rows.position])
        values = density.averaged(self._fit, rows, None, unit, len(labels))
        values[unit[alone]] *= weights[alone]
        return pd.Series(values, labels)
