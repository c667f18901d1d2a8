"""Offsets of new rows, which are minus infinity where the exposure is zero."""

from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.expressions import Evaluator
from skmixed._formula.frame import Table
from skmixed._formula.response import ValueSpec
from skmixed._formula.syntax import Node, parse


class _Unchecked(Evaluator):
    def _check_finite(self, node: Node, value: Any) -> None:
        """Let infinities through."""


def offset_or_zero_exposure(offset: ValueSpec, table: Table, context: Any) -> Floats:
    """Return an offset's values. Minus infinity passes; any other fault is raised as usual."""
    try:
        return offset.build(table, context)
    except ValueError:
        empty = table.complete(offset.variables)
        evaluate = _Unchecked(table.take(empty), offset.variables, context, offset.state)
        found = evaluate(parse(offset.expression))
        if not isinstance(found, np.ndarray):
            raise
    empty[empty.copy()] = np.isneginf(found)
    values = np.full(len(table), -np.inf)
    values[~empty] = offset.build(table.take(~empty), context)
    return values
