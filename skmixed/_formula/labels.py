"""Columns as labels: coding them, matching them across types, and doubting them."""

import datetime
import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.messages import listing
from skmixed._formula.spellings import PLAIN_NUMBER, Lookup, digit_values, meaning, text_meaning

# Up to this many whole numbers in a text column are codes; more are a misread measurement.
FEW_CODES = 20
# So many dates show whether they are the starts of periods.
_ENOUGH_DATES = 12
_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0)?")
# As spreadsheets show numbers: with separators, a currency, a percent sign or accounting brackets.
_TYPED_NUMBER = re.compile(
    r"""['=("\s]*[+\-\u2212\u2013]?\s*[$€£¥]?\s*[+\-\u2212]?[.,]?\d[\d.,'\u2019_\s]*
    ([eE][+-]?\d+)?\s*[%$€£¥]?[-)"]*""",
    re.VERBOSE,
)
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*([^\W\d][^\s]{0,7}|°\w?)")
_TYPED_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\3(\d\d){1,2})([T ]\d\d?:.*)?"
)
_MISSING_MARK = re.compile(r"[.?*\-\u2013\u2014]+|#.+|n\.?/?a\.?|<na>|nan|null|none|missing", re.I)


@dataclass(frozen=True)
class Labels:
    """Each row's position in `levels`, or -1 where it is missing.

    `kind` is "number", "boolean", "date", "text" or "category"; only a category's levels have an
    order of their own, and the others are sorted. `contrast` is what `C(x, contrast)` asked for.
    `has_blanks` tells that blank text was taken as missing.
    """

    codes: Ints
    levels: list[Any]
    kind: str
    name: str
    ordered: bool = False
    contrast: Any = None
    has_blanks: bool = False

    @cached_property
    def digits(self) -> Ints | None:
        """The levels as numbers, if they are all text that `digit_values` reads."""
        with suppress(AttributeError, TypeError):
            return digit_values(self.levels)
        return None

    def used(self) -> "Labels":
        """Return the same labels without the levels that no row has."""
        present = np.zeros(len(self.levels) + 1, bool)
        present[self.codes] = True
        if present[:-1].all():
            return self
        kept = np.flatnonzero(present[:-1])
        positions = np.full(len(present), -1)
        positions[kept] = np.arange(len(kept))
        levels = _whole_if_all([self.levels[i] for i in kept])
        return replace(self, codes=positions[self.codes], levels=levels)

    def positions_in(self, known: list[Any]) -> Ints:
        """Return each row's position in `known`; -1 if missing or not there."""
        return np.append(match_levels(self.levels, known), -1)[self.codes]

    def numbers(self) -> Floats:
        """Return the labels as numbers, or say why they are none."""
        if self.kind == "date":
            raise date_error(self.name)
        if not all(issubclass(each, Real) for each in set(map(type, self.levels))):
            used = self.used()
            if self.kind == "text" or not all(isinstance(level, Real) for level in used.levels):
                if used.levels:
                    raise text_error(self.name, self.levels)
                return np.full(len(self.codes), np.nan)
            return used.numbers()
        return np.array([*self.levels, np.nan], dtype=float)[self.codes]

    def series(self) -> pd.Series:
        """Return the labels as a function in a formula receives them."""
        values = pd.Categorical.from_codes(self.codes, self.levels, ordered=self.ordered)
        return pd.Series(values if self.kind == "category" else np.asarray(values), name=self.name)


def rank_integers(values: Ints) -> tuple[Ints, Ints]:
    """Return each value's position among the sorted distinct values, and those values."""
    if len(values) and values.dtype != np.uint64:
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values):
            shifted = np.subtract(values, low, dtype=np.int64)
            present = np.zeros(high - low + 1, bool)
            present[shifted] = True
            if present.all():
                return shifted, np.arange(high - low + 1) + low
            return (np.cumsum(present) - 1)[shifted], np.flatnonzero(present) + low
    return pd.factorize(values, sort=True)


def read_labels(values: Any, name: str) -> Labels:
    """Code a Series or a one-dimensional array of any type."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categorical = getattr(values, "array", values)
        if _are_texts(texts := categorical.categories.tolist()):
            codes = categorical.codes.astype(np.int64)
            return Labels(codes, texts, "category", name, bool(dtype.ordered))
        inner = read_labels(np.asarray(categorical.categories.astype(object)), name)
        order = list(dict.fromkeys(inner.codes[inner.codes >= 0].tolist()))
        levels = [inner.levels[i] for i in order]
        positions = np.append(np.argsort(order), -1).astype(np.int64)[inner.codes]
        codes = np.append(positions, -1)[categorical.codes]
        return Labels(codes, levels, "category", name, bool(dtype.ordered))
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        codes, distinct = rank_integers(np.asarray(values))
        return Labels(codes, distinct.tolist(), "number", name)
    if isinstance(dtype, np.dtype) and dtype == np.float64:
        codes, distinct = pd.factorize(np.asarray(values), sort=True)
        return Labels(codes, _whole_if_all(distinct.tolist()), "number", name)
    try:
        codes, distinct = pd.factorize(values.array if _is_text(values) else values)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {name!r} holds lists or other containers. Give each row one number or label."
        ) from None
    if dtype.kind == "f" and dtype.itemsize < 8:
        # The shortest decimal form, so that a float32 0.1 is the label 0.1.
        distinct = np.asarray(distinct, dtype=f"f{dtype.itemsize}").astype(str).astype(float)
    listed = pd.Series(distinct).tolist() if dtype.kind in "mM" else distinct.tolist()
    if _are_texts(listed):
        order = sorted(range(len(listed)), key=listed.__getitem__)
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        return Labels(ranks[codes], list(map(listed.__getitem__, order)), "text", name)
    kind, found = _normalise(listed)
    try:
        levels = sorted({each for each in found if each is not None})
    except TypeError:
        raise ValueError(f"Column {name!r} mixes kinds of dates. Convert it to one.") from None
    position = {level: i for i, level in enumerate(levels)}
    codes = np.array([*(position.get(each, -1) for each in found), -1])[codes]
    return Labels(codes, _whole_if_all(levels), kind, name, has_blanks=None in found)


def _is_text(values: Any) -> bool:
    """Tell whether this is a Series of pandas' own text, whose array is quicker to code."""
    return isinstance(values, pd.Series) and isinstance(values.dtype, pd.StringDtype)


def _are_texts(values: list[Any]) -> bool:
    """Tell whether these are all text and none is blank, so that they need no mending."""
    return set(map(type, values)) == {str} and all(values) and not any(map(str.isspace, values))


def _normalise(values: list[Any]) -> tuple[str, list[Any]]:
    """Return the values' kind, and the values as one builtin type; None for a missing one."""
    types = set(map(type, values))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(each, kinds) for each in types)

    if types and all_are(bool, np.bool_):
        return "boolean", [bool(each) for each in values]
    if all_are(Real, Decimal, np.bool_) and np.timedelta64 not in types:
        numbers = [int(v) if isinstance(v, int | np.integer) else float(v) for v in values]
        return "number", [each if each == each else None for each in numbers]
    if all_are(datetime.date, np.datetime64):
        return "date", [pd.Timestamp(each) for each in values]
    if all_are(datetime.timedelta, np.timedelta64):
        return "date", [pd.Timedelta(each) for each in values]
    if all_are(pd.Period):
        return "date", values
    if all_are(pd.Interval):
        return "category", values
    texts = values if types == {str} else map(_as_text, values)
    return "text", [each if each.strip() else None for each in texts]


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _whole_if_all(levels: list[Any]) -> list[Any]:
    """Name whole numbers alike whether they came as integers or, say beside a NaN, as floats."""
    if all(type(level) in (float, int) and level % 1 == 0 for level in levels):
        return [int(level) for level in levels]
    return levels


def parse_label(text: str) -> Any:
    """Return the number, truth value or ISO date that the text spells, or None."""
    text = text.strip()
    if PLAIN_NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return int(text.removesuffix(".0")) if _WHOLE_NUMBER.fullmatch(text) else float(text)
    if re.match(r"\d{4}-\d\d-\d\d", text):
        stamp = pd.to_datetime(text, errors="coerce")
        return None if stamp is pd.NaT else stamp
    return {"true": True, "false": False}.get(text.lower())


def match_levels(levels: list[Any], known: list[Any] | Lookup) -> Ints:
    """Return each level's position in `known`, or -1. 308, 308.0 and "308" are one label.

    So are a date, period, duration, interval or truth value, and what a text file makes of it.
    """
    lookup = known if isinstance(known, Lookup) else Lookup(known)
    known = lookup.levels
    found = np.fromiter(map(lookup.positions.get, levels, repeat(-1)), np.int64, len(levels))
    if not known or (found >= 0).all():
        return found
    kinds = {type(levels[0]), type(known[0])}
    is_text = all(issubclass(kind, str) for kind in kinds)
    if not is_text and (kinds == {pd.Period} or kinds <= {int, float, bool}):
        return found
    key: Any = text_meaning if is_text else meaning
    if pd.Timestamp in kinds:
        key = _date_key(tuple(known[:_ENOUGH_DATES]) if type(known[0]) is pd.Timestamp else ())
    spellings = lookup.by(key)
    for i in map(int, np.flatnonzero(found < 0)):
        matches = spellings.get(key(levels[i]), [-1])
        if len(matches) == 1:
            found[i] = matches[0]
        elif not is_text:
            raise ValueError(
                f"The label {levels[i]} could be any of {listing(known[j] for j in matches)}. "
                "Pass that column as it was in training."
            )
    return found


@lru_cache(maxsize=64)
def _date_key(dates: tuple[Any, ...]) -> Any:
    return partial(_as_date, dates=dates)


def _as_date(label: Any, dates: tuple[Any, ...]) -> Any:
    """Return a label's meaning; a period's start, if `dates` could all be such periods, parsed."""
    value = label if isinstance(label, pd.Period) else meaning(label)
    with suppress(ValueError):  # Not every period has a timestamp.
        if isinstance(value, pd.Period) and all(
            each.tzinfo is None and each.to_period(value.freq).start_time == each for each in dates
        ):
            return value.start_time
    return value


def date_error(name: str) -> ValueError:
    """Return the error for a date or a duration where a number is needed."""
    return ValueError(
        f"{name!r} holds dates or durations, which have no unit as numbers. Convert it first, for "
        "example to days with (dates - dates.min()).dt.days after pandas.to_datetime, or write "
        "C(...) for one level per date."
    )


def text_error(name: str, levels: list[Any]) -> ValueError:
    """Return the error for text where numbers are needed, showing the values most to blame."""
    offending = [level for level in levels if not PLAIN_NUMBER.fullmatch(str(level))]
    shown = listing(offending) or f"{listing(levels, 3)}, stored as text or beside blank text"
    return ValueError(
        f"{name!r} holds text where numbers are needed: {shown}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal, thousands and na_values."
    )


def check_text_predictor(labels: Labels) -> None:
    """Refuse numbers or dates that were read as text, which would become a factor silently.

    Levels that no row uses count too: a "." in a dropped row has still made the column text.
    """
    # A sample of the levels is enough, and keeps the refusal of an identifier quick.
    texts = [level.strip() for level in labels.levels[:: len(labels.levels) // 2000 + 1]]
    values = [text for text in texts if not _MISSING_MARK.fullmatch(text)]
    if values and sum(bool(_TYPED_DATE.fullmatch(text)) for text in values) >= 0.8 * len(values):
        raise ValueError(f"{date_error(labels.name)} It is text now: {listing(values, 2)}.")
    numbers = [text for text in values if _TYPED_NUMBER.fullmatch(text)]
    units = Counter(match[1] for match in map(_WITH_UNIT.fullmatch, values) if match)
    if units and max(units.values()) > FEW_CODES:
        numbers += [text for text in values if _WITH_UNIT.fullmatch(text)]
    if len(numbers) < max(0.8 * len(values), 1) and len(numbers) <= max(FEW_CODES, len(values) / 2):
        return
    are_codes = len(numbers) <= FEW_CODES and all(map(_WHOLE_NUMBER.fullmatch, numbers))
    has_marks = labels.has_blanks or len(values) < len(texts)
    if not are_codes or (has_marks and len(numbers) == len(values)):
        error = text_error(labels.name, labels.levels)
        raise ValueError(f"{error} If it is meant as a factor, write C({labels.name}).")


def combine_codes(parts: list[Ints], sizes: list[int]) -> tuple[Ints, Ints]:
    """Code the combinations that occur, in sorted order; also return one row of each."""
    codes, count = parts[0], sizes[0]
    for part, size in zip(parts[1:], sizes[1:], strict=True):
        codes, distinct = rank_integers(codes * size + part)
        count = len(distinct)
    if len(parts) == 1:
        codes, distinct = rank_integers(codes)
        count = len(distinct)
    example = np.empty(count, np.int64)
    example[codes] = np.arange(len(codes))
    return codes, example
