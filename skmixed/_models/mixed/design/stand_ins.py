"""Made-up responses, so that a design can be learned from rows that have none yet."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula import functions
from skmixed._formula.frame import Table, as_frame
from skmixed._formula.left_sides import read_formula
from skmixed._formula.names import column_of, split_name
from skmixed._formula.response import split_counts
from skmixed._formula.syntax import Node


def with_stand_ins(
    outcomes: Mapping[str, Any], X: Any, context: Any, variant: int
) -> tuple[Any, Floats | None, list[str]]:
    """Return X and y with made-up values for each absent response, and the names of those.

    `outcomes` holds `build_design`'s arguments. The variants 0 and 1 differ in level and spread, so
    whatever is the same under both does not depend on the response.
    """
    frame, rng = as_frame(X), np.random.default_rng(variant)
    table, lefts = Table(frame), [read_formula(text).response for text in outcomes["formulas"]]
    made, columns = {}, []
    for j, (left, family) in enumerate(zip(lefts, outcomes["families"], strict=True)):
        values = rng.uniform(0.1, 0.9 - 0.4 * variant, len(frame))
        if family.discrete or (left is not None and split_counts(left)):
            values = (np.arange(len(frame)) % (2 + variant) == 1).astype(float)
            trials = (outcomes.get("trials") or [None] * len(lefts))[j]
            if isinstance(trials, str) and trials in table:
                values[table.numbers(trials) == 0] = 0.0
        columns.append(values)
        for place, name in enumerate(() if left is None else dict.fromkeys(_names(left))):
            found = column_of(name, table, context)
            is_constant = split_name(name, context) or split_name(name, functions.CONSTANTS)
            if table.missing(found[0]).all() if found else not is_constant:
                made[name] = np.roll(values, place)
    if None in lefts:
        return X, np.column_stack(columns).squeeze(), ["y"]
    return frame.assign(**made) if made else X, None, list(made)


def _names(node: Node) -> Iterator[str]:
    if node.kind == "name":
        yield node.value
    # A call's first argument is its function, and its keywords are settings.
    for child in node.args[node.kind == "call" :]:
        if child.kind != "keyword":
            yield from _names(child)
