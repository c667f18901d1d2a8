"""Where a boolean column, which is one column of 0 and 1 here, gives another model than in R.

R takes it for a factor, and so gives it a column for False too in a term that lacks its margin.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.aliasing import independent_columns
from skmixed._formula.formula import Term, term_label
from skmixed._formula.frame import Table
from skmixed._formula.labels import Labels
from skmixed._formula.messages import warn
from skmixed._formula.syntax import Node, called, source, unwrap
from skmixed._formula.transforms import as_numbers


def _is_boolean(node: Node, value: Any, table: Table) -> bool:
    while (called(node) == "I" and len(node.args) == 2) or node.kind == "brace":
        node = unwrap(node.args[-1])
    if node.kind != "name" or node.value not in table or not isinstance(value, np.ndarray):
        return False
    # Reading a column as labels is slow, and its first values rule most columns out.
    return set(value[:20].tolist()) <= {0, 1} and table.labels(node.value).kind == "boolean"


def _parts(term: Term, optional: set[Node]) -> Iterator[frozenset[Node]]:
    """Yield the products that a term spans, if the `optional` factors have every level."""
    options = [[[node], []] if node in optional else [[node]] for node in term]
    for choice in itertools.product(*options):
        yield frozenset(itertools.chain(*choice))


def _full_in_r(terms: Sequence[Term], factors: set[Node]) -> Iterator[set[Node]]:
    """Yield the factors of each term that R gives a column for every level."""
    needs_constant = () not in terms
    for j, term in enumerate(terms):
        own = [node for node in term if node in factors]
        full = {
            node
            for node in own
            if len(term) > 1 and not any(set(term) <= {node, *other} for other in terms[:j])
        }
        if needs_constant and (reduced := [node for node in own if node not in full]):
            full.add(reduced[0])
            needs_constant = False
        yield full


def _adds_to(matrix: Floats, part: frozenset[Node], values: dict[Node, Any]) -> bool:
    """Tell whether a product has a column that the design does not span in these rows."""
    columns = np.ones((len(matrix), 1))
    for value in map(values.__getitem__, part):
        if isinstance(value, Labels):
            own = value.codes[:, None] == np.arange(1, len(value.levels))
        else:
            own = as_numbers(value).reshape(len(matrix), -1)
        columns = (columns[:, :, None] * own[:, None, :]).reshape(len(matrix), -1)
    return bool(independent_columns(np.hstack([matrix, columns]))[matrix.shape[1] :].any())


def warn_of_booleans(
    terms: Sequence[Term],
    values: dict[Node, Any],
    table: Table,
    matrix: Floats,
    what: str,
    diagonal: bool,
) -> None:
    """Warn of the first boolean that R would give a further column; `diagonal` is for `||`."""
    booleans = {node for node, value in values.items() if _is_boolean(node, value, table)}
    if not booleans:
        return
    factors = {node for node, value in values.items() if isinstance(value, Labels)}
    spanned = {part for term in terms for part in _parts(term, factors)}
    for term, full in zip(terms, _full_in_r(terms, factors | booleans), strict=True):
        for node in (each for each in term if each in booleans):
            name = source(node)
            start = f"In {what}, the boolean {name!r} is one column of 0 and 1, but"
            end = f"as.numeric({name}) to keep this model without the warning."
            if diagonal and np.ptp(values[node]):
                return warn(
                    f"{start} with || lme4 gives False and True an effect each, and so fits "
                    f"another model. Write a single bar for the same model in both, or {end}"
                )
            absent = (part for part in _parts(term, full) if not {part} & spanned)
            if any(node not in part and _adds_to(matrix, part, values) for part in absent):
                return warn(
                    f"{start} R gives {term_label(term)!r} a column for False too, and so fits "
                    f"another model. Write factor({name}) for lme4's model, or {end}"
                )
