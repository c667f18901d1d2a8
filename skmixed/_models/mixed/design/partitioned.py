"""A linear model's design from a Dask frame, in two passes that keep no partition's rows."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.frame import Table, as_table, is_partitioned, report_dropped
from skmixed._formula.left_sides import read_formula, refuse_expression
from skmixed._formula.messages import listing
from skmixed._formula.names import columns_read
from skmixed._formula.partitions import WEIGHT, Needs, Survey, fold, survey
from skmixed._formula.syntax import Node, source
from skmixed._formula.terms import terms_of
from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.design.fingerprints import fingerprints
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine import moments
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.smooths.terms import split_smooths

_IN_MEMORY = "Call X.compute() to fit it in memory, on a sample of the groups if need be."
_CHECKSUM_DIGITS = 16


def build_partitioned(
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    context: Any,
    missing: str,
    shrunken: Any,
    **outcomes: Any,
) -> tuple[DesignSpec, Problem]:
    """Return what `build_design` would, but with a few rows that stand for all."""
    _check_model(outcomes)
    formula, names = read_formula(outcomes["formulas"][0]), list(map(str, X.columns))
    frame, response = _one_frame(X, y, sample_weight, formula.response)
    needs = _needs(formula, response, as_table(frame._meta), context)
    frame = frame[list(dict.fromkeys([*needs.response, *needs.predictors, *_weight_in(frame)]))]

    found = survey(frame, needs)
    report_dropped(found.n_dropped, found.n_rows, found.gaps, missing)
    table = as_table(found.sample.drop(columns=WEIGHT))
    rows = table if y is None else as_table(table.frame.drop(columns=response.value))
    rows.tally = partial(_tally, needs, found)
    y = None if y is None else table.frame[response.value]
    spec, _ = build_design(X=rows, y=y, context=context, shrunken=shrunken, **outcomes)
    sample = spec.transform(table, context=context, response=True)

    levels = _levels(sample)
    known = levels.unique()
    constant = [term == "Intercept" for factor in spec.factors for term in factor.terms]
    cells = moments.Cells(sample, known.get_indexer(levels), constant)
    total, checksums = fold(frame, _summed, _merged, _Plan(spec, needs, known, cells, context))
    problem = cells.stand_ins(total, sample, known.to_frame().to_numpy()[:, 1:])
    n_obs, texts = problem.weight.sum(), [f"{each:016x}" for each in checksums]
    spec = replace(
        spec,
        n_obs=round(n_obs) if abs(n_obs - round(n_obs)) < 1e-12 * n_obs else n_obs,
        fingerprint=spec.fingerprint[:-_CHECKSUM_DIGITS] + texts[0],
        column_fingerprints=dict(zip(spec.column_fingerprints, texts[1:], strict=True)),
        feature_names=names,
        positional=spec.numeric,
        n_features=len(names),
    )
    return spec, problem


def _check_model(outcomes: dict[str, Any]) -> None:
    families = outcomes["families"]
    if len(families) > 1 or not families[0].is_linear:
        raise ValueError(
            "A Dask frame can be fitted only with one Gaussian outcome and the identity link, "
            f"whose rows add up to cross-products. {_IN_MEMORY}"
        )
    settings = {
        name: each[0] if isinstance(each, list) else each for name, each in outcomes.items()
    }
    settings |= settings.pop("extras", {})
    for name, value in settings.items():
        if name not in ("formulas", "families") and value is not None and value is not False:
            raise ValueError(f"A Dask frame cannot be fitted with {name}. {_IN_MEMORY}")


def _weight_in(frame: Any) -> list[str]:
    return [WEIGHT] * (WEIGHT in frame.columns)


def _one_frame(X: Any, y: Any, weights: Any, left: Node | None) -> tuple[Any, Node]:
    """Return X with any `y` and weights as columns, and the response's expression in it."""
    for name, value in (("y", y), ("sample_weight", weights)):
        if value is not None and not (is_partitioned(value) and value.ndim == 1):
            raise ValueError(f"Beside a Dask frame, {name} must be a Dask Series, such as X['w'].")
    if y is not None:
        if left is not None and left.kind != "name":
            raise refuse_expression(source(left))
        left = left or Node("name", str(y.name or "y"))
        X = X.assign(**{left.value: y})
    if left is None:
        raise ValueError("Pass y, or name the response on the formula's left side: 'y ~ x'.")
    return (X if weights is None else X.assign(**{WEIGHT: weights})), left


def _needs(formula: Any, response: Node, table: Table, context: Any) -> Needs:
    def read(*nodes: Node) -> list[str]:
        return columns_read(nodes, table, context)

    if any(term.membership for term in formula.random):
        raise ValueError(f"A Dask frame cannot be fitted with mm(). {_IN_MEMORY}")
    groups = list(dict.fromkeys(name for term in formula.random for name in term.columns))
    table.require(groups)
    reserved = [*read(response, *formula.offsets), *groups, WEIGHT]
    sides = [formula.fixed, *(term.terms for term in formula.random)]
    terms = [term for side in sides for term in terms_of(side, table, reserved)]
    if split_smooths(terms, context)[1]:
        raise ValueError(
            f"A Dask frame cannot be fitted with s(), whose basis needs all the rows. {_IN_MEMORY}"
        )
    nodes = [*(node for term in terms for node in term), *formula.offsets]
    calls = {tuple(read(node)): None for node in (response, *nodes) if node.kind != "name"}
    return Needs(
        read(response),
        list(dict.fromkeys(read(*nodes) + groups)),
        groups,
        [read(*term) for term in terms],
        [names for names in calls if names],
    )


def _tally(needs: Needs, found: Survey, names: list[str]) -> tuple[Table, Floats] | None:
    tallies = dict(zip(map(frozenset, needs.calls), found.tallies, strict=True))
    if (rows := tallies.get(frozenset(names))) is None:
        return None
    table = as_table(rows)
    return table, table.numbers(WEIGHT)


class _Plan(NamedTuple):
    spec: DesignSpec
    needs: Needs
    known: pd.MultiIndex
    cells: moments.Cells
    context: Any


def _levels(rows: Problem) -> pd.MultiIndex:
    """Return each row's levels, after a constant that makes one cell of rows with no factor."""
    codes: list[Ints] = [np.zeros(len(rows.y), int), *(factor.codes for factor in rows.factors)]
    return pd.MultiIndex.from_arrays(codes)


def _summed(table: Table, plan: _Plan) -> tuple[moments.Moments, list[int]]:
    spec, part = plan.spec, plan.spec.parts[0]
    _, keep, weights = plan.needs.rows(table)
    table, weights = table.take(keep), weights[keep]
    try:
        rows = replace(spec.transform(table, context=plan.context, response=True), weight=weights)
    except ValueError as error:
        cause, unseen, _ = str(error).partition(" that were not seen in training")
        if not unseen:
            raise
        raise ValueError(
            f"{cause} so rare that the first pass missed them. It finds all of a column's levels, "
            "so compute this one first, with X.assign()."
        ) from None
    cell = plan.known.get_indexer(_levels(rows))
    if (cell < 0).any():
        raise ValueError("Its groups changed between two passes. Make X repeatable, or persist it.")
    for terms in (part.fixed, *part.random):
        space = terms.null_space
        if space is not None and space.broken(terms.build_full(table, plan.context)).any():
            raise ValueError(
                f"The column(s) {listing(terms.dropped)} repeat others in nearly all rows, but not "
                "in these. Leave them out of the formula, or correct those rows."
            )
    overall, by_column = fingerprints([(part, table, rows.y, rows.size, weights)], spec.factors)
    texts = overall[-_CHECKSUM_DIGITS:], *by_column.values()
    return plan.cells.moments(rows, cell), [int(each, 16) for each in texts]


def _merged(parts: list[Any], plan: _Plan) -> tuple[moments.Moments, list[int]]:
    sums, checksums = zip(*parts, strict=True)
    return moments.merged(list(sums)), [sum(each) % 2**64 for each in zip(*checksums, strict=True)]
