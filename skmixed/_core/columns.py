"""A fit as seen from the columns of X: their own coefficients, or how much each one matters."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.names import column_of
from skmixed._formula.syntax import parse, walk
from skmixed._formula.terms import TermsSpec


def plain_columns(terms: TermsSpec) -> list[str | None]:
    """Return the column of X that each design column but the intercept is, or else None."""
    nodes = [None if each.levels is not None else parse(each.expression) for each in terms.inputs]
    names = [node.value if node and node.kind == "name" else None for node in nodes]
    return [names[pairs[0][0]] if len(pairs) == 1 else None for pairs in terms.products if pairs]


def in_order(
    coef: Floats, columns: Sequence[str | None], read: Iterable[str], inputs: Sequence[str]
) -> Floats | None:
    """Return coefficients in the order of the inputs, if their `columns` are the inputs; else None.

    An input that the design has `read`, but dropped as aliased, gets 0.
    """
    place: dict[str | None, int] = {name: j for j, name in enumerate(inputs)}
    if not set(columns) <= place.keys() <= set(read):
        return None
    ordered = np.zeros((*coef.shape[:-1], len(inputs)))
    ordered[..., [place[name] for name in columns]] = coef
    return ordered


def readers(terms: TermsSpec) -> dict[str, list[int]]:
    """Return the design columns that read each column of X."""
    known, reads = set(terms.variables), []
    for each in terms.inputs:
        nodes = (n for n in walk(parse(each.expression)) if n.kind in ("name", "string"))
        reads.append({pair[0] for n in nodes if (pair := column_of(n.value, known, {}))})
    found: dict[str, list[int]] = {}
    for column, pairs in enumerate(terms.products):
        for name in {name for i, _ in pairs for name in reads[i]}:
            found.setdefault(name, []).append(column)
    return found


def variances(
    terms: TermsSpec,
    X: Floats,
    coef: Floats,
    weights: Floats | None = None,
    others: Mapping[str, Floats] | None = None,
) -> dict[str, float]:
    """Return the variance over rows of the terms that read each column, with its `others`."""
    columns, others, found = readers(terms), others or {}, {}
    is_even = weights is None or weights.min() == weights.max()
    shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
    for name in dict.fromkeys([*columns, *others]):
        own = columns.get(name, [])
        # Picking one column out by a list would copy it.
        part = (
            np.multiply.outer(X[:, own[0]], coef[own[0]])
            if len(own) == 1
            else X[:, own] @ coef[own]
        )
        if name in others:
            part = part + others[name]
        part -= shares @ part
        if is_even:
            found[name] = float(np.vdot(part, part) / part.size)
        else:
            found[name] = float(np.mean(shares @ np.square(part, out=part)))
    return found


def pooled(outcomes: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Return each column's mean variance over the outcomes."""
    names = dict.fromkeys(name for each in outcomes for name in each)
    return {name: sum(each.get(name, 0.0) for each in outcomes) / len(outcomes) for name in names}
