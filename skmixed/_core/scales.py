"""The scale on which a response has its density, and the way back to its column's."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.fingerprints import fingerprint
from skmixed._formula.frame import Table
from skmixed._formula.response import ValueSpec


class Scale(NamedTuple):
    """What a score is the density of. Scores compare if they agree in all but `name`."""

    discrete: bool
    checksum: str
    name: str


@dataclass(frozen=True)
class ScoredResponse:
    """One response in some rows, NaN where it is not scored.

    `left` is the expression that gave it, if any, from `table` and `context`.
    """

    name: str
    values: Floats
    discrete: bool = False
    left: ValueSpec | None = None
    table: Any = None
    context: Any = None

    def log_jacobian(self) -> Floats:
        """Return what takes each row's log density to the scale of the column."""
        if self.left is None or self.discrete:
            return np.zeros(len(self.values))
        slopes = self.left.log_slope(self.table, self.context)
        return np.where(np.isnan(self.values) | np.isnan(slopes), 0.0, slopes)

    def scale(self, *, jacobian: bool) -> Scale:
        """Describe the values that are scored, with or without `log_jacobian`."""
        name, values = self.name, self.values
        if jacobian and (column := self._column()) is not None:
            name, values = column, np.where(np.isnan(values), np.nan, self.table.numbers(column))
        return Scale(self.discrete, fingerprint(values, np.arange(len(values))), name)

    def _column(self) -> str | None:
        """Return the column whose density `log_jacobian` gives, if there is one."""
        if self.left is None or self.discrete or not self.left.variables:
            return None
        name = self.left.variables[0]
        if self.log_jacobian().any():
            return name
        # Zeros mean a shift, as in y - baseline, or that there is no Jacobian, as for round(y).
        x, seen = self.table.values(name), ~np.isnan(self.values)
        if not isinstance(x, np.ndarray):
            return None
        step = 1e-6 * np.fmax(np.abs(x), np.abs(self.values)) + 1e-12
        moved = self.left.build(Table(self.table.frame.assign(**{name: x + step})), self.context)
        return name if np.allclose(np.abs((moved - self.values) / step)[seen], 1, 1e-4) else None
