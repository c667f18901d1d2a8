"""What formulas' left sides read, before any model is fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skmixed._engine.arrays import Bools
from skmixed._formula.counts import whole
from skmixed._formula.formula import ParsedFormula, parse_formula
from skmixed._formula.frame import as_table
from skmixed._formula.names import columns_read
from skmixed._formula.response import ValueSpec, read_targets, split_counts
from skmixed._formula.syntax import Node, label


def read_formula(text: Any) -> ParsedFormula:
    """Parse an estimator's formula; None means every column."""
    return parse_formula("." if text is None else text)


def left_name(formula: ParsedFormula) -> str | None:
    """Return what the left side calls the outcome."""
    left = formula.response
    if left is None:
        return None
    counts = split_counts(left)
    return label(counts[0] if counts else left)


def refuse_expression(left: str) -> ValueError:
    """Return the error for `y` beside a left side that is an expression."""
    return ValueError(
        f"y was passed, but the formula's left side {left!r} is an expression, and it is unclear "
        "whether y is its value or its input. Leave y out, or write a plain name on the left and "
        "transform y with sklearn.compose.TransformedTargetRegressor."
    )


def response_columns(formulas: Sequence[str | None], X: Any, context: Any = None) -> list[str]:
    """Return the columns that the formulas' left sides read. A plain name need not be in X."""
    table, names = as_table(X), []
    for left in (read_formula(text).response for text in formulas):
        if left is not None and left.kind == "name":
            names.append(left.value)
        elif left is not None:
            names += columns_read(split_counts(left) or [left], table, context)
    return list(dict.fromkeys(names))


def has_response(
    formulas: Sequence[str | None],
    X: Any,
    y: Any,
    context: Any,
    trials: Sequence[str | None] | None = None,
) -> Bools:
    """Return the rows in which some outcome is observed, and has trials if it needs them."""
    table, parsed = as_table(X), [read_formula(text) for text in formulas]
    if y is None:
        seen = [table.complete(response_columns([text], table, context)) for text in formulas]
    else:
        targets = read_targets(y, [left_name(each) for each in parsed], len(table))[0]
        seen = [~targets.missing(name) for name in targets.names]
    for j, (formula, column) in enumerate(zip(parsed, trials or [None] * len(seen), strict=True)):
        counts = formula.response and split_counts(formula.response)
        if counts or isinstance(column, str):
            size = ValueSpec.of(counts[1] if counts else Node("name", str(column)), table, context)
            seen[j] &= whole(size.build(table, context)) != 0
    return np.any(seen, axis=0)
