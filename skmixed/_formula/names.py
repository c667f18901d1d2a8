"""What the names in a formula mean: columns first, then the user's `context`, then our own."""

from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._formula import functions
from skmixed._formula.contrasts import SHORT_NAMES
from skmixed._formula.frame import Table
from skmixed._formula.messages import nearest, unknown_column
from skmixed._formula.syntax import Node, called


def check_context(context: Any) -> Mapping[str, Any]:
    """Return the names that the user passes into formulas."""
    if context is not None and not isinstance(context, Mapping):
        raise ValueError(
            f"context must be a dict of names and functions, such as {{'f': f}}; got {context!r}."
        )
    return context or {}


def split_name(name: str, known: Container[str]) -> tuple[str, list[str]] | None:
    """Return the longest known start of a dotted name, and the attributes after it."""
    parts = name.split(".")
    for end in range(len(parts), 0, -1):
        if (start := ".".join(parts[:end])) in known:
            return start, parts[end:]
    return None


def _is_function(name: str, context: Mapping[str, Any]) -> bool:
    known = (context, functions.BUILT_IN, functions.WITH_MEMORY, functions.FOREIGN)
    return name.startswith(("np.", "contr.")) or any(name in each for each in known)


def column_of(name: str, columns: Container[str], context: Any) -> tuple[str, list[str]] | None:
    """Return the column and attributes that `date.dt.year` or `x.clip` would mean, if any."""
    if name in columns:
        return name, []
    found = None if _is_function(name, context) else split_name(name, columns)
    return found if found and hasattr(pd.Series, found[1][0]) else None


def arguments_of(call: Node, context: Mapping[str, Any]) -> list[Node]:
    """Return a call's arguments, with the `sum` of `C(f, sum)` spelled as the contrast it is."""

    def spelled(node: Node) -> Node:
        if node.kind == "keyword" and node.value in ("contr", "contrasts"):
            return node._replace(args=(spelled(node.args[0]),))
        is_short = node.kind == "name" and node.value in SHORT_NAMES and node.value not in context
        return Node("string", f"contr.{node.value}") if is_short else node

    if called(call) != "C" or "C" in context:
        return list(call.args[1:])
    return [*call.args[1:2], *map(spelled, call.args[2:])]


def columns_read(nodes: Iterable[Node], table: Table, context: Any = None) -> list[str]:
    """Return the columns that these terms' factors read, or raise for a name that is unknown."""
    context = check_context(context)
    found: dict[str, None] = {}

    def visit(node: Node) -> None:
        if node.kind == "dot":
            raise ValueError("A dot stands for the other columns only as a term, not in a call.")
        if node.kind == "name":
            column = column_of(node.value, table, context)
            # An absent column called body.size must not pass for an attribute of body.
            if column and column[1][:1] in ([], ["dt"]):
                found[column[0]] = None
            elif own := split_name(node.value, context):
                _check_constant(node.value, context[own[0]], len(table.frame))
            elif not split_name(node.value, functions.CONSTANTS):
                raise unknown_column(node.value, table.names)
        elif _is_short_truth(node, table):
            pass
        elif node.kind == "call" and node.args[0].kind == "name":
            name = node.args[0].value
            is_method = "." in name and not _is_function(name, context)
            column = column_of(name, table, context) if is_method else None
            if column and column[1]:
                found[column[0]] = None
            _check_function(name, context, bool(column and column[1]))
            for place, argument in enumerate(arguments_of(node, context)):
                if name in ("C", "poly", "polym") and called(argument) == "cbind":
                    argument = Node("list", "", argument.args[1:])
                visit(Node("keyword", "", (argument,)) if name == "scale" and place else argument)
        else:
            if node.kind == "attribute":
                _check_function(node.value, context, True)
                if node.value.endswith("codes"):
                    raise ValueError("Codes depend on the batch of rows. Use as.numeric(x).")
            for child in node.args:
                visit(child)

    everything: dict[str, None] = {}
    for node in nodes:
        if node.kind == "name" and ".dt." not in node.value:
            table.require([node.value])
        found.clear()
        visit(node)
        everything.update(found)
    return list(everything)


def _is_short_truth(node: Node, columns: Container[str]) -> bool:
    if node.kind != "keyword" or node.args[0].kind != "name":
        return False
    return node.args[0].value in functions.SHORT_TRUTHS and node.args[0].value not in columns


def _check_constant(name: str, value: Any, n_rows: int) -> None:
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (n_rows,):
        raise ValueError(
            f"{name!r} in context has a value for each row, which would not follow the rows "
            "through splits or into new data. Make it a column of X."
        )


def _check_function(name: str, context: Mapping[str, Any], is_method: bool) -> None:
    if (split_name(name, context) or name.startswith("contr.")) and not is_method:
        return
    advice = functions.UNSUPPORTED.get(name) or functions.UNSUPPORTED.get(name.rpartition(".")[2])
    if advice:
        raise ValueError(f"{name}() is not supported here. {advice}")
    if not is_method and not _is_function(name, context):
        match = nearest(name, [*context, *functions.BUILT_IN, *functions.WITH_MEMORY])
        raise ValueError(
            f"Formulas have no function {name!r}. {f'Did you mean {match!r}? ' if match else ''}"
            f"Pass your own as context={{{name!r}: function}}, or put a column's name in backticks."
        )
