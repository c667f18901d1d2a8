"""Exposures as offsets: those that lack their logarithm, and new rows in which they are zero."""

from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.expressions import Evaluator
from skmixed._formula.frame import Table
from skmixed._formula.messages import warn
from skmixed._formula.response import ValueSpec
from skmixed._formula.syntax import Node, called, label, parse, walk

# Ranges of an offset: no real exposures are exp(25) apart, and no fit survives exp(100).
_DOUBTFUL_RANGE, _IMPOSSIBLE_RANGE = 25.0, 100.0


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


def check_exposure(offset: ValueSpec, values: Floats, rate: Floats, X: Floats) -> None:
    """Under a log link, refuse or doubt an offset that is an exposure and not its logarithm."""
    node = parse(offset.expression)
    has_log = any("log" in str(called(each)) for each in walk(node))
    if has_log or values.min() < 0 or np.ptp(values) < 2:
        return
    is_whole = not (values % 1).any()
    if not is_whole and np.ptp(values) < _DOUBTFUL_RANGE:
        return
    # What the fixed effects can undo is harmless, and so is a range that the response has too.
    spread = np.ptp(values - X @ np.linalg.lstsq(X, values)[0])
    positive = rate[rate > 0]
    excess = spread - (np.ptp(np.log(positive)) if len(positive) else 0.0)
    message = (
        f"offset({label(node)}) runs from {values.min():g} to {values.max():g}. An offset is added "
        f"on the log scale, so this multiplies some means by exp({np.ptp(values):g}) against "
        f"others. For an exposure, write offset(log({label(node)}))."
    )
    if excess > _IMPOSSIBLE_RANGE:
        raise ValueError(message)
    # Logarithms are never whole numbers; the response tells whether it grows like exp(offset).
    shares = np.exp(values - values.max())
    as_given, as_exposure = (
        np.abs(rate - rate.sum() * w / w.sum()).sum() for w in (shares, values)
    )
    if excess > _DOUBTFUL_RANGE or (is_whole and spread > 1 and as_exposure < as_given):
        warn(message)
