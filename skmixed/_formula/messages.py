"""The wording that the input layer's errors and warnings share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside skmixed."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skmixed."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Return the first few values, quoted, and a count of the rest."""
    values = list(values)
    shown = ", ".join(repr(v) if isinstance(v, str) else str(v) for v in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` is most likely a slip for."""
    folded = {each.strip().casefold(): each for each in known}
    matches = difflib.get_close_matches(name.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown_column(name: Any, columns: Sequence[str]) -> ValueError:
    """Return the error for a column that the data lack, with the likeliest remedy."""
    message, name = f"The data have no column {name!r}.", str(name)
    longer = [c for c in columns if name in c and not c.replace(".", "_").isidentifier()]
    broken = [each for each in longer if name in re.split(r"[^\w.]+", each)]
    match = nearest(name, columns)
    if len(columns) <= 2 and any(mark in each for each in longer for mark in ";\t,|"):
        advice = "The file seems to have been read with the wrong separator: set sep in read_csv."
    elif match is not None and match.strip() == name:
        advice = f"There is {match!r}, with outer spaces: strip the names, or use backticks."
    elif broken or match in longer:
        advice = (
            f"If you meant {broken[0] if broken else match!r}, put it in backticks in a formula."
        )
    elif match is not None:
        advice = f"Did you mean {match!r}?"
    elif columns and columns[0] == "x0":
        advice = "An array's columns are called x0, x1, ...: pass a data frame to use names."
    elif any(each.startswith("Unnamed: ") for each in columns[1:]):
        advice = "The header may not be the file's first line: set skiprows in read_csv."
    else:
        advice = "Formulas see only the columns of X, never the caller's variables."
    return ValueError(f"{message} {advice} The columns are {listing(columns, 12)}.")
