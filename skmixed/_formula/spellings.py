"""One label in several spellings: what text means, and the warnings about doubtful labels."""

import itertools
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Ints
from skmixed._formula.messages import listing, warn

PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")
# R writes the identifier 100000 as 1e+05.
_WHOLE = re.compile(r"([+-]?\d{1,300})(\.0*)?|\d(\.\d+)?[eE]\+\d\d")
_INTERVAL = re.compile(r"([\[(])([^,]+),([^,]+)([\])])")
_WEEK = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
_CLOSED = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}
# As pandas, polars and Arrow write them to a text file.
_TIMES = {
    pd.Timestamp: re.compile(r"\d{4}-\d\d-\d\d([T ]\s*\d.*| [A-Z]{3})?"),
    pd.Period: re.compile(r"\d{4}(-\d\d|Q[1-4])"),
    pd.Timedelta: re.compile(r"-?\d+ days?(,? \+?\d\d?:[\d:.]+)?|-?P(\d+D|(\d+D)?T[\d.HMS]+[HMS])"),
}
# "Na", "Nat" and "none" are left out: an element, a name, and a usual level of a treatment.
_MISSING = re.compile(
    r"NA|na|nan|NaN|NAN|NaT|None|\\N|[.?*\-\u2013\u2014]*"
    r"|(?i:n/a|n\.a\.?|<na>|\(?null\)?|missing|#(n/a|div/0!|value!|ref!|num!|null!|name\?))"
)
# Labels that are tidy words in ASCII, and can mean nothing but themselves. There may be a
# million, so they are told from the rest without a Python call for each.
_PLAIN = re.compile(
    r"(?![\[(+.-]|\d{4}(?:-\d\d|Q)|P(?:\d+D|T)"
    rf"|(?:\d[\d.eE+-]*|(?i:true|false)|{_MISSING.pattern})$)"
    r"(?:[A-Za-z][!-~]*(?: [!-~]+)*|[!-~]+)"
)
# Fewer labels than this are quicker to match one by one.
_MANY = 200


def digit_values(levels: list[str]) -> Ints | None:
    """Return the labels' numbers, if each is a run of digits that a float can hold."""
    if not (levels and levels[0].isdigit() and (joined := ",".join(levels)).isascii()):
        return None
    text = joined.encode()
    digits = text.replace(b",", b"")
    if len(text) - len(digits) != len(levels) - 1 or not (digits.isdigit() and all(levels)):
        return None
    # A longer number comes out as the largest integer.
    values = np.fromstring(text, np.int64, sep=",")
    return values if values.max() < 10**15 else None


def not_plain(levels: list[str]) -> list[int]:
    """Return the positions of the labels that may spell a value, or hide a character."""
    doubtful = _unlike_identifiers(levels) if len(levels) > _MANY else range(len(levels))
    matches = map(_PLAIN.fullmatch, map(levels.__getitem__, doubtful))
    return list(itertools.compress(doubtful, map(operator.not_, matches)))


def _unlike_identifiers(levels: list[str]) -> Sequence[int]:
    """Return the positions of all but the labels that are plain at a glance.

    Those are a letter and printable ASCII, and end in a digit or are longer than "missing".
    """
    joined = "\n".join([*levels, ""])
    text = np.frombuffer(joined.encode() if joined.isascii() else b"", np.uint8)
    ends = np.flatnonzero((text < ord(" ")) | (text > ord("~")))
    if len(ends) != len(levels) or "  " in joined or " \n" in joined:
        return range(len(levels))
    starts = np.append(0, ends[:-1] + 1)
    first, last = text[starts], text[ends - 1]
    is_plain = ((first | 32) >= ord("a")) & ((first | 32) <= ord("z"))
    is_plain &= ((last >= ord("0")) & (last <= ord("9"))) | (ends - starts > len("missing"))
    if "D" in joined or "PT" in joined:
        # Durations are written P1D or PT1H.
        is_plain &= first != ord("P")
    return np.flatnonzero(~is_plain).tolist()


def meaning(label: Any) -> Any:
    """Return the value that a label has in common with its form in a text file.

    That is a number, a truth value, a date, a period, a duration or an interval; else the label.
    """
    if isinstance(label, pd.Period):
        return meaning(str(label))
    if isinstance(label, pd.Timestamp) and label.tzinfo is not None:
        # In the hour that repeats each autumn, equal times in two zones have unequal hashes.
        return label.tz_convert("UTC")
    if not isinstance(label, str):
        return label
    text = label.strip()
    if text[:1].isalpha() and text[0] != "P":
        return {"true": True, "false": False}.get(text.lower(), label)
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1]) if whole[1] else float(text)
    if PLAIN_NUMBER.fullmatch(text):
        return float(text)
    with suppress(ValueError, TypeError, OverflowError):
        if ends := _INTERVAL.fullmatch(text):
            left, right = (
                float(end) if end.strip(" -") == "inf" else meaning(end) for end in ends.group(2, 3)
            )
            return pd.Interval(left, right, _CLOSED[ends[1] + ends[4]])
        if _WEEK.fullmatch(text):
            return pd.Interval(*map(pd.Timestamp, text.split("/")), closed="both")
        for kind, pattern in _TIMES.items():
            if pattern.fullmatch(text):
                return kind(text)
    return label


def text_meaning(text: str) -> Any:
    """Return what two texts must share to be one label. "1.1" and "1.10" may well differ."""
    if not PLAIN_NUMBER.fullmatch(text.strip()):
        return meaning(text)
    if "+" in text[1:] and _WHOLE.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return re.sub(r"\.00?$", "", text)


def _visible(text: str) -> str:
    """Return the text as a reader sees it."""
    if not text.isascii():
        shown = (each for each in text if unicodedata.category(each) != "Cf")
        text = unicodedata.normalize("NFKC", "".join(shown))
    return " ".join(text.split())


def _fold(text: str) -> Any:
    """Return what labels that look alike have in common."""
    text = _visible(text)
    value = meaning(text)
    is_text = isinstance(value, str) or (type(value) is float and not _WHOLE.fullmatch(text))
    return text.casefold() if is_text else value


def folded(levels: list[Any]) -> list[Any]:
    """Return what each level has in common with the labels that look like it."""
    if not levels or not isinstance(levels[0], str):
        return list(map(meaning, levels))
    return _folded_texts(levels)[0]


def _folded_texts(levels: list[str]) -> tuple[list[Any], list[str]]:
    """Return `folded`, and the labels that needed a closer look."""
    if (values := digit_values(levels)) is not None:
        return values.tolist(), []
    keys, others = list(map(str.lower, levels)), not_plain(levels)
    for i in others:
        keys[i] = _fold(levels[i])
    return keys, [levels[i] for i in others]


def _difference(pairs: Iterable[tuple[str, str]]) -> tuple[str, bool]:
    """Say how the labels of each pair differ, and whether only their escapes would show it."""
    others = [(a, b) for a, b in pairs if a.strip().casefold() != b.strip().casefold()]
    if not others:
        return "case or outer spaces", False
    if all(_visible(a).casefold() == _visible(b).casefold() for a, b in others):
        return "spaces, invisible characters or Unicode form", True
    return "how one value is written", False


def _shown(labels: Iterable[str], escaped: bool) -> str:
    text = listing(labels, 8)
    return text.encode("ascii", "backslashreplace").decode() if escaped else text


def warn_if_doubtful(name: str, levels: list[Any], digits: Ints | None = None) -> None:
    """Warn of labels that may stand for missing, and of those that look like one label.

    Their `digit_values`, if given, may settle the matter at once.
    """
    if not levels or not isinstance(levels[0], str):
        return
    if digits is not None and ((rising := np.sort(digits))[1:] > rising[:-1]).all():
        return
    keys, others = _folded_texts(levels)
    if marks := _missing_marks(others, levels):
        warn(
            f"{name!r} has the label {listing(marks)}, which is kept as a level of its own. If it "
            "means missing, replace it with NaN, or name it in read_csv's na_values."
        )
    if len(set(keys)) < len(keys):
        first = dict(zip(keys[::-1], levels[::-1], strict=True))
        pairs = [(first[k], each) for k, each in zip(keys, levels, strict=True) if first[k] != each]
        difference, escaped = _difference(pairs)
        alike = dict.fromkeys(each for pair in pairs for each in pair)
        warn(
            f"{name!r} has labels that differ only by {difference}, and are kept apart: "
            f"{_shown(alike, escaped)}. If they are the same, give them one spelling, with "
            ".replace() or .str.normalize('NFKC').str.split().str.join(' ').str.lower()."
        )


def _missing_marks(candidates: list[str], levels: list[str]) -> list[str]:
    marks = [e for e in candidates if not e[-1:].isdigit() and _MISSING.fullmatch(_visible(e))]
    # Beside "+", "-" is a sign; beside "Mild", "None" is a word.
    if "-" in marks and "+" in levels:
        marks.remove("-")
    if "None" in marks and any(re.match("[A-Z][a-z]", each) for each in {*levels} - {*marks}):
        marks.remove("None")
    return marks


class Lookup:
    """Indexes of some known labels, each built once: a prediction may be of one row."""

    def __init__(self, levels: list[Any]) -> None:
        self.levels = levels
        self._by_key: dict[Any, dict[Any, list[int]]] = {}

    @cached_property
    def positions(self) -> dict[Any, int]:
        """Each label's position."""
        return dict(zip(self.levels, itertools.count()))

    @cached_property
    def looks(self) -> dict[Any, Any]:
        """A label for each value of `folded`."""
        return dict(zip(folded(self.levels), self.levels, strict=True))

    def by(self, key: Callable[[Any], Any]) -> dict[Any, list[int]]:
        """Return the positions of the labels that have each value of a function."""
        if key not in self._by_key:
            found: dict[Any, list[int]] = {}
            for i, level in enumerate(self.levels):
                found.setdefault(key(level), []).append(i)
            self._by_key[key] = found
        return self._by_key[key]


def near_misses(unseen: list[Any], known: list[Any] | Lookup, whose: str = "training") -> str:
    """Describe the unseen labels that look like known ones; "" if there are none."""
    if not (unseen and isinstance(unseen[0], str)):
        return ""
    looks = (known if isinstance(known, Lookup) else Lookup(known)).looks
    keyed = zip(unseen, folded(unseen), strict=True)
    pairs = [(each, str(looks[key])) for each, key in keyed if key in looks]
    if not pairs:
        return ""
    difference, escaped = _difference(pairs)
    ours, theirs = (_shown(side, escaped) for side in zip(*pairs, strict=True))
    return f"differ only by {difference} from {whose} labels: {ours} against {theirs}"
