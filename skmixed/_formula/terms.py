"""From terms to a design matrix, with everything learned in training frozen as plain data.

Columns and their names are formulaic's. They are multiplied out here, straight into one array,
because a small fit would otherwise spend most of its time on them.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.aliasing import NullSpace, independent_columns, null_space
from skmixed._formula.booleans import warn_of_booleans
from skmixed._formula.expressions import Evaluator
from skmixed._formula.formula import (
    Term,
    expand_terms,
    has_dot,
    idle_powers,
    parse_formula,
    removed_names,
    term_label,
)
from skmixed._formula.frame import Table, as_table
from skmixed._formula.inputs import InputSpec, check_input, code_input, multiply, recode
from skmixed._formula.labels import Labels
from skmixed._formula.messages import listing, warn
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import Node, parse
from skmixed._formula.transforms import Basis, as_numbers, check_size

# Text such as "a * b", a parsed part of a formula, or terms from `expand_terms`.
Rhs: TypeAlias = str | Node | Sequence[Term]
_LARGEST = 1e100


@dataclass(frozen=True)
class TermsSpec:
    """How to build a design matrix.

    Attributes
    ----------
    names : list of str
        The columns, without the dropped ones.
    terms : dict of str to list of int
        Each term's columns.
    variables : list of str
        The columns of the data that are read.
    dropped : list of str
        The aliased columns.
    inputs : list of InputSpec
    products : list of tuple
        For each column, the (input, column of that input) pairs that multiply to give it.
    state : dict
        What the transforms learned.
    dropped_products : list of tuple
        The `products` of the dropped columns.
    null_space : NullSpace or None
        None if nothing was dropped, or if the model was saved without it.
    """

    names: list[str]
    terms: dict[str, list[int]]
    variables: list[str]
    dropped: list[str]
    inputs: list[InputSpec]
    products: list[tuple[tuple[int, int], ...]]
    state: dict[str, Any]
    dropped_products: list[tuple[tuple[int, int], ...]] = field(default_factory=list)
    null_space: NullSpace | None = None

    def build_full(self, frame: Any, context: Any = None) -> Floats:
        """Return the rows that `null_space` judges: the columns of `build`, then the dropped."""
        names = self.names + self.dropped[: len(self.dropped_products)]
        full = replace(self, names=names, products=self.products + self.dropped_products)
        return full.build(frame, context)

    def build(self, frame: Any, context: Any = None) -> Floats:
        """Return the column-major matrix of new data, NaN in each row with a missing value."""
        table = as_table(frame)
        complete = table.complete(self.variables)
        table = table.take(complete)
        if len(table):
            evaluate = Evaluator(table, self.variables, context, self.state)
            values = [recode(each, evaluate(parse(each.expression))) for each in self.inputs]
            built = multiply(self.inputs, values, self.products, len(table))
            if len(table) == len(complete):
                return built
        matrix = np.full((len(complete), len(self.names)), np.nan, order="F")
        if len(table):
            matrix[complete] = built
        return matrix


def terms_of(rhs: Rhs, frame: Any, exclude: Iterable[str] = ()) -> Sequence[Term]:
    """Return the terms of a right side, in which `.` is every column but `exclude`."""
    if isinstance(rhs, str):
        formula = parse_formula(rhs)
        if formula.response is not None or formula.random or formula.offsets:
            raise ValueError(
                f"{rhs!r} must be plain terms here, such as 'x + z', with no response, random "
                "term or offset."
            )
        rhs = formula.fixed
    if not isinstance(rhs, Node):
        return rhs
    table, excluded = as_table(frame), set(exclude)
    table.require(removed_names(rhs))
    for text in idle_powers(rhs):
        warn(f"As in R, {text!r} outside a call is not a power, and adds no term. Write I({text}).")
    dot = tuple(name for name in table.names if name not in excluded) if has_dot(rhs) else ()
    return expand_terms(rhs, dot)


def variables_of(rhs: Rhs, frame: Any, context: Any = None) -> list[str]:
    """Return the columns that a right side reads, so that the rows can be settled first."""
    table = as_table(frame)
    return columns_read(_factors(terms_of(rhs, table)), table, context)


def _factors(terms: Sequence[Term]) -> list[Node]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def learn_terms(
    rhs: Rhs,
    frame: Any,
    context: Any = None,
    *,
    weights: Floats | None = None,
    drop_aliased: bool = True,
    what: str = "the fixed effects",
    most_columns: tuple[int, str] | None = None,
    diagonal: bool = False,
    shrunken: Callable[[list[str], list[str], Floats], Bools] | None = None,
    shown: Callable[[str], str] = str,
) -> tuple[TermsSpec, Floats]:
    """Learn levels, transforms and aliased columns from complete rows; also return their matrix.

    `weights` are positive frequencies. `what` names the design in messages, and `most_columns` is
    a lower limit on its width, with the advice to give past it. `diagonal` is for `||`.
    Given the columns' names, terms and values, `shrunken` marks those that a prior identifies. They
    are kept whatever they repeat, and no other column is judged against them. `shown` turns the
    name of a column or a term into the one that users know.
    """
    table = as_table(frame)
    terms = terms_of(rhs, table)
    nodes = _factors(terms)
    check_size(len(table), len(terms), f"The design of {what}")
    if len(terms) == 1 and not nodes and len(table) and shrunken is None:
        # The commonest random term has nothing to learn or to check.
        alone = TermsSpec(["Intercept"], {term_label(()): [0]}, [], [], [], [()], {})
        return alone, np.ones((len(table), 1), order="F")
    variables = columns_read(nodes, table, context)
    state: dict[str, Any] = {}
    evaluate = Evaluator(table, variables, context, state, learning=True, weights=weights)
    n_obs = len(table) if weights is None else weights.sum()
    values = [check_input(node, evaluate(node), n_obs) for node in nodes]

    position = {node: i for i, node in enumerate(nodes)}
    plan = _plan(
        tuple(tuple(position[factor] for factor in term) for term in terms),
        frozenset(i for i, value in enumerate(values) if isinstance(value, Labels)),
    )
    _check_width(terms, plan, values, table, what, most_columns)
    inputs, codings = [], []
    for node, value in zip(nodes, values, strict=True):
        spec, choices_of = code_input(node, value)
        inputs.append(spec)
        codings.append(choices_of)
    names, products, owners = [], [], []
    for term, pieces in zip(terms, plan, strict=True):
        for piece in pieces:
            choices = [[(i, *each) for each in codings[i][reduced]] for i, reduced in piece]
            for choice in itertools.product(*choices[::-1]):
                name = ":".join(name for _, _, name in choice[::-1])
                names.append(shown(name) if term else "Intercept")
                products.append(tuple((i, column) for i, column, _ in choice[::-1]))
                owners.append(shown(term_label(term)))
    arrays = [each.codes if isinstance(each, Labels) else as_numbers(each) for each in values]
    matrix = multiply(inputs, arrays, products, len(table))
    _check_columns(names, matrix, what)
    warn_of_booleans(terms, dict(zip(nodes, values, strict=True)), table, matrix, what, diagonal)

    judged = np.full(len(names), drop_aliased)
    if shrunken is not None:
        judged &= ~shrunken(names, owners, matrix)
    keep, own = ~judged, matrix if judged.all() else matrix[:, judged]
    keep[judged] = independent_columns(own)
    spread, space = np.zeros(len(names)), None
    if not keep.all():
        spread = _spreads(inputs, arrays, products, matrix)
        if any(len(products[j]) > 1 and spread[j] for j in np.flatnonzero(~keep)):
            keep[judged] = independent_columns(own, spread[judged])
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    lost = [products[j] for j in np.flatnonzero(~keep)]
    if dropped:
        if judged.sum() > n_obs and keep[judged].sum() >= n_obs:
            raise too_few_rows(n_obs, judged.sum(), what)
        aliased = matrix[:, ~keep]
        # Closing the gaps in place spares a copy of the design.
        for new, old in enumerate(np.flatnonzero(keep).tolist()):
            matrix[:, new] = matrix[:, old]
        matrix, judged = matrix[:, : keep.sum()], judged[keep]
        space = null_space(matrix if judged.all() else matrix[:, judged], aliased, spread[~keep])
        if not judged.all():
            spread_out = np.eye(len(judged))[:, judged]
            space = NullSpace(spread_out @ space.ties, space.slack, spread_out @ space.whitener)
        warn(
            f"Dropped {len(dropped)} aliased column(s) from {what}: {listing(dropped, 10)}. Each "
            "is constant, an empty cell of an interaction, or a combination of earlier columns."
        )
    kept = np.flatnonzero(keep).tolist()
    columns: dict[str, list[int]] = {}
    for new, old in enumerate(kept):
        columns.setdefault(owners[old], []).append(new)
    names, products = [names[j] for j in kept], [products[j] for j in kept]
    learned = TermsSpec(names, columns, variables, dropped, inputs, products, state, lost, space)
    return learned, matrix


def _spreads(inputs: list[InputSpec], values: list[Any], products: Any, matrix: Floats) -> Floats:
    """Return the columns' sds, less what an interaction owes to its numbers' distance from 0."""
    spreads = np.array([column.std() for column in matrix.T])
    for j, product in enumerate(products):
        if len(product) > 1:
            centred = np.ones(len(matrix))
            for factor in product:
                column = multiply(inputs, values, [(factor,)], len(matrix))[:, 0]
                centred *= column - column.mean() if inputs[factor[0]].levels is None else column
            spreads[j] = np.fmin(spreads[j], centred.std())
    return spreads


def too_few_rows(n_obs: float, n_columns: int, what: str) -> ValueError:
    """Return the error for a design that fits its rows exactly."""
    return ValueError(
        f"Too few rows: {n_obs:g} sample(s) for the {n_columns} column(s) of {what}, which fit "
        "them exactly. Use fewer terms or more rows. Any sample_weight counts as frequencies."
        + " A Bayesian mixed model takes more columns than rows under coef_prior=Horseshoe(), "
        "Ridge() or R2D2()." * what.startswith("the fixed effects")
    )


@lru_cache(maxsize=512)
def _plan(
    terms: tuple[tuple[int, ...], ...], categorical: frozenset[int]
) -> list[list[list[tuple[int, bool]]]]:
    """Split each term into products that earlier terms do not span, as patsy and formulaic do.

    A product lists its inputs, each with whether it leaves out a reference level.
    """
    spanned: set[frozenset[int]] = set()
    plan = []
    for term in terms:
        options = [((i,), ()) if i in categorical else ((i,),) for i in term]
        subsets = [frozenset(itertools.chain(*choice)) for choice in itertools.product(*options)]
        pieces: list[dict[int, bool]] = []
        for subset in sorted((each for each in subsets if each not in spanned), key=len):
            piece = {i: i in categorical for i in term if i in subset}
            # A product and its margin merge, by coding the extra factor in full.
            while merged := next(
                (
                    (other, i)
                    for other in pieces
                    if len(other) == len(piece) - 1 and other.items() <= piece.items()
                    for i in piece
                    if i not in other and piece[i]
                ),
                None,
            ):
                pieces.remove(merged[0])
                piece[merged[1]] = False
            pieces.append(piece)
        spanned.update(subsets)
        plan.append([list(piece.items()) for piece in pieces])
    return plan


def _check_width(
    terms: Sequence[Term], plan: Any, values: list[Any], table: Table, what: str, most: Any
) -> None:
    def width(i: int, reduced: bool) -> int:
        if isinstance(values[i], Labels):
            return max(len(values[i].levels) - reduced, 1)
        return len(values[i].suffixes) if isinstance(values[i], Basis) else 1

    widths = [sum(math.prod(width(*each) for each in piece) for piece in part) for part in plan]
    if widths:
        widest = term_label(terms[widths.index(max(widths))])
        subject = f"The design of {what}, whose widest term is {widest!r},"
        if most is not None and sum(widths) > most[0]:
            raise ValueError(
                f"{subject} needs {sum(widths):,} columns; the limit is {most[0]}. {most[1]}"
            )
        check_size(len(table), sum(widths), subject)


def _check_columns(names: list[str], matrix: Floats, what: str) -> None:
    if len(set(names)) < len(names):
        twice = [name for name in dict.fromkeys(names) if names.count(name) > 1]
        raise ValueError(
            f"Two columns of {what} would both be called {listing(twice)}. Rename that column of "
            "the data, or leave one of the terms out."
        )
    with np.errstate(all="ignore"):
        is_small = (flat := matrix.ravel("K")).dot(flat) < _LARGEST**2
    if not is_small and not -_LARGEST < matrix.min() <= matrix.max() < _LARGEST:
        name = names[np.argmin((np.abs(matrix) < _LARGEST).all(axis=0))]
        raise ValueError(
            f"{name!r} exceeds {_LARGEST:g}, and its square is near infinity. Rescale it."
        )
