"""New rows that the training design cannot estimate, and the warning that names them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import VALUES_AT_ONCE, Bools
from skmixed._formula.frame import Table
from skmixed._formula.messages import listing, warn
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import parse
from skmixed._formula.terms import TermsSpec

_MOST_SHOWN = 4


class Use(NamedTuple):
    """A design that one outcome needs in some `rows`, and how messages name its columns."""

    terms: TermsSpec
    outcome: int = 0
    rows: Bools | bool = True
    prefix: str = ""
    suffix: str = ""


def inestimable(
    uses: Sequence[Use], table: Table, context: Any, n_outcomes: int = 1, what: str = "X"
) -> Bools:
    """Return which rows break a tie among the training columns, as (outcomes, n), and warn."""
    found, names, example = np.zeros((n_outcomes, len(table)), bool), [], ""
    for terms, outcome, wanted, prefix, suffix in uses:
        if terms.null_space is None:
            continue
        chunk = np.arange(len(table)) // (2 * VALUES_AT_ONCE // sum(terms.null_space.ties.shape))
        for each in np.unique(chunk):
            rows = (chunk == each) & wanted
            broken = terms.null_space.broken(terms.build_full(table.take(rows), context))
            at, ties = np.flatnonzero(rows)[broken.any(axis=1)], np.flatnonzero(broken.any(axis=0))
            found[outcome, at] = True
            names += [prefix + terms.dropped[tie] + suffix for tie in ties]
            if len(at) and not example:
                row, tie = np.argwhere(broken)[0]
                example = _describe(terms, tie, table, np.flatnonzero(rows)[row], context)
    if names:
        warn(
            f"{found.any(axis=0).sum():,} row(s) of {what} are not estimable, such as {example}. "
            f"They need {listing(dict.fromkeys(names))}, dropped as aliased: the training data "
            "had no such cell, value or combination. Predictions that rest on these rows take 0 "
            "for what was dropped, which is arbitrary, so their intervals are infinite and their "
            "draws NaN. Leave the rows out, or refit with data that cover them or with fewer terms."
        )
    return found


def _describe(terms: TermsSpec, tie: int, table: Table, row: int, context: Any) -> str:
    """Name a row by its values: the dropped column need not be the empty cell's own."""
    nodes = [parse(terms.inputs[i].expression) for i, _ in terms.dropped_products[tie]]
    position = table.position(row)
    names = columns_read(nodes, table, context)[:_MOST_SHOWN]
    values = ", ".join(f"{name} = {table.frame[name].iloc[position]}" for name in names)
    return f"row {position}" + f" ({values})" * bool(values)
