"""The dropout model's arguments that name visits, or shift the missed outcomes."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.expressions import Evaluator
from skmixed._formula.frame import Table
from skmixed._formula.labels import match_levels
from skmixed._formula.messages import listing, warn
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import Node, label, parse, walk
from skmixed._formula.transforms import as_numbers


def is_number(value: Any) -> bool:
    """Say whether a value is a number, and not a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_list(value: Any) -> bool:
    """Say whether a value holds several, in order."""
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    kinds = list | tuple | range | pd.Index | pd.Series | pd.api.extensions.ExtensionArray
    return is_array or isinstance(value, kinds)


def check_floor(value: Any) -> float:
    """Return `min_probability` as a number."""
    if value is None:
        return 0.0
    if not is_number(value) or not 0 <= float(value) < 1:
        raise ValueError(
            f"min_probability must be None, or at least 0 and below 1, such as 0.01; got {value!r}."
        )
    return float(value)


def _positions(what: str, values: Any, visit: str, visits: list[Any]) -> list[int]:
    found: list[int] = []
    for each in values:
        if isinstance(each, np.datetime64 | np.timedelta64):
            each = pd.Index([each])[0]
        each = each.item() if isinstance(each, np.generic) else each
        is_label = pd.api.types.is_scalar(each) and not pd.isna(each)
        is_label &= not isinstance(each, bool) or isinstance(visits[0], bool)
        position = int(match_levels([each], visits)[0]) if is_label else -1
        if position < 0:
            raise ValueError(
                f"{what} names {each!r}, which is not a visit with responses. Use values of "
                f"{visit!r}: {listing(visits, 12)}."
            )
        if position in found:
            raise ValueError(f"{what} names {visit} = {visits[position]} twice. Name it once.")
        found.append(position)
    return found


def read_target_visits(value: Any, visit: str, visits: list[Any]) -> tuple[list[int], bool]:
    """Return the target visits' positions, and whether they were given as a list."""
    if value is None:
        return [len(visits) - 1], False
    if isinstance(value, str) and value == "all" and value not in visits:
        return list(range(len(visits))), True
    if is_list(value) and not len(value):
        raise ValueError("target_visit is empty. List some visits, or use None for the last.")
    values = value if is_list(value) else [value]
    return _positions("target_visit", values, visit, visits), is_list(value)


def read_hazards(value: Any, visit: str, visits: list[Any]) -> dict[int, str]:
    """Return the hazard formula for leaving after each visit that has one, by position."""
    if isinstance(value, Mapping):
        found = dict(zip(_positions("hazard", value, visit, visits), value.values(), strict=True))
        if len(visits) - 1 in found:
            raise ValueError(
                f"hazard has a formula for the last visit, {visit} = {visits[-1]}, but each key is "
                f"the visit after which subjects leave: {listing(visits[:-1], 12)}."
            )
    else:
        found = dict.fromkeys(range(len(visits) - 1), value)
    for text in found.values():
        if not isinstance(text, str):
            raise ValueError(
                "hazard must be a formula's right side, such as '1' or 'x', or a dict with one "
                f"for each visit; got {text!r}."
            )
    return dict(sorted(found.items()))


def _parse_delta(delta: Any) -> Node | None:
    """Return the expression, or None for a number."""
    if is_number(delta) and np.isfinite(float(delta)):
        return None
    if not isinstance(delta, str) or not delta.strip() or "~" in delta.split("`")[0].split("(")[0]:
        raise ValueError(
            "delta must be a finite number, or an expression in baseline columns such as "
            f"'4 * trt'; got {delta!r}."
        )
    # Inside a call the operators are arithmetic, not a formula's.
    parse(delta)
    return parse(f"I({delta})")


def delta_columns(delta: Any, table: Table, context: Any) -> list[str]:
    """Return the columns that a value of `delta` reads."""
    node = None if delta is None else _parse_delta(delta)
    return [] if node is None else columns_read([node], table, context)


def delta_values(delta: Any, table: Table, context: Any) -> Floats:
    """Return `delta` in each of these rows, which must be complete."""
    node = _parse_delta(delta)
    if node is None:
        return np.full(len(table), float(delta))
    evaluate = Evaluator(table, columns_read([node], table, context), context, {}, learning=True)
    try:
        values = as_numbers(evaluate(node, may_be_constant=True))
        if values.ndim != 1:
            raise ValueError("It gives several columns.")
    except ValueError as error:
        raise ValueError(
            f"delta={delta!r} must give one number for each subject, as '4 * trt' or "
            f"\"4 * (arm == 'drug')\" does. {error}"
        ) from error
    for part in walk(node):
        if (
            part.kind == "binary"
            and part.value in ("==", "!=", "%in%")
            and columns_read([part], table, context)
        ):
            found = evaluate(part)
            if (found == found[0]).all():
                warn(
                    f"In delta, {label(part)} is {bool(found[0])} for every subject. Check the "
                    "spelling of the value."
                )
    return values
