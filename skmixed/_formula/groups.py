"""Grouping factors: their levels in training, and the codes of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Ints
from skmixed._formula.frame import Table, as_table
from skmixed._formula.labels import Labels, combine_codes, match_levels
from skmixed._formula.messages import listing, warn
from skmixed._formula.spellings import Lookup, meaning, near_misses, warn_if_doubtful

_TYPED = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)


@dataclass(frozen=True)
class GroupSpec:
    """The groups seen in training.

    Attributes
    ----------
    name : str
        `g`, or `a:b` for the combinations of several columns.
    columns : list of str
        Empty for the one level of a smooth, to which every row belongs.
    levels : list of list
        Each column's labels.
    combinations : ndarray of shape (n_levels, columns), or None for one column
        Each group's position in those lists. A bootstrap's copies of a group share one.
    keeps_zones : bool
        False in a model saved by 0.1.0, which held the zoned times of a polars frame as plain UTC.
    """

    name: str
    columns: list[str]
    levels: list[list[Any]]
    combinations: Ints | None
    keeps_zones: bool = False

    @property
    def n_levels(self) -> int:
        """The number of groups."""
        return len(self.levels[0] if self.combinations is None else self.combinations)

    @property
    def labels(self) -> list[Any]:
        """Each group's label; `A:a` for a combination, quoting a part that holds a colon."""
        if self.combinations is None:
            return self.levels[0]
        texts = [
            [repr(text) if ":" in text else text for text in map(str, levels)]
            for levels in self.levels
        ]
        return [
            ":".join(text[i] for text, i in zip(texts, row, strict=True))
            for row in self.combinations.tolist()
        ]

    @cached_property
    def _lookups(self) -> list[Lookup]:
        return list(map(Lookup, self.levels))

    def encode(self, frame: Any) -> Ints:
        """Return the rows' codes: from `n_levels` up for unseen groups, then for missing labels."""
        table = as_table(frame)
        if not self.columns:
            return np.zeros(len(table), dtype=np.int64)
        parts, sizes = [], []
        present = np.ones(len(table), bool)
        for name, lookup in zip(self.columns, self._lookups, strict=True):
            labels, known = table.labels(name).used(), lookup.levels
            found = match_levels(self._comparable(labels.levels, known), lookup)
            unseen = np.flatnonzero(found < 0)
            if near := near_misses([labels.levels[i] for i in unseen], lookup):
                warn(f"{name!r} has labels that count as unseen groups, but {near}.")
            _warn_if_rounded(table, labels)
            if 0 < len(unseen) == len(found):
                _warn_if_other_kind(name, labels.levels, known)
            found[unseen] = len(known) + np.arange(len(unseen))
            parts.append(np.append(found, -1)[labels.codes])
            sizes.append(len(known) + len(unseen))
            present &= labels.codes >= 0
        codes, count = parts[0], sizes[0]
        if self.combinations is not None:
            stacked = [
                np.concatenate([seen, part[present]])
                for seen, part in zip(self.combinations.T, parts, strict=True)
            ]
            joint, example = combine_codes(stacked, sizes)
            found = np.full(len(example), -1)
            found[joint[: self.n_levels]] = np.arange(self.n_levels)
            count = self.n_levels + int((found < 0).sum())
            found[found < 0] = np.arange(self.n_levels, count)
            codes[present] = found[joint[self.n_levels :]]
        codes[~present] = count + np.arange(len(table) - present.sum())
        return codes

    def _comparable(self, levels: list[Any], known: list[Any]) -> list[Any]:
        is_naive = isinstance(known[0], pd.Timestamp) and known[0].tzinfo is None
        if self.keeps_zones or not is_naive:
            return levels
        return [each.tz_convert(None) if getattr(each, "tzinfo", None) else each for each in levels]


def _warn_if_rounded(table: Table, labels: Labels) -> None:
    """Warn of long identifiers held as floats, as `read_csv` holds them beside one blank."""
    if labels.kind != "number" or not labels.levels:
        return
    largest = max(labels.levels[0], labels.levels[-1], key=abs)
    dtype = table.frame[labels.name].dtype if abs(largest) > 2**24 else np.dtype(int)
    if dtype.kind == "f" and abs(largest) > 2 ** (24 if getattr(dtype, "itemsize", 8) < 8 else 53):
        warn(
            f"{labels.name!r} holds labels such as {largest} as {dtype}, which has too few digits "
            "for them, so groups may be merged or go unrecognised. Read it as text or integers."
        )


def _warn_if_other_kind(name: str, unseen: list[Any], known: list[Any]) -> None:
    """Warn when no label could have matched: they were rescaled, reformatted or given a zone."""
    pair = ours, theirs = known[0], unseen[0]
    is_rescaled = type(ours) is int and type(theirs) is float and len(unseen) > 1
    values = list(map(meaning, pair))
    zones = {each.tzinfo is None for each in values if hasattr(each, "tzinfo")}
    is_reformatted = (
        type(values[0]) is not type(values[1])
        and any(isinstance(each, _TYPED) for each in pair)
        and all(any(map(str.isdigit, str(each))) for each in pair)
    )
    if is_rescaled or is_reformatted or len(zones) > 1:
        warn(
            f"Every label in {name!r} counts as an unseen group: it has {listing(unseen, 2)}, "
            f"where training had {listing(known, 2)}. Pass the labels as they were in training."
        )


def learn_groups(frame: Any, columns: str | Sequence[str]) -> tuple[GroupSpec, Ints]:
    """Return the groups that occur, and each row's code. Drop rows with a missing label first."""
    table = as_table(frame)
    columns = [columns] if isinstance(columns, str) else list(columns)
    parts = [table.labels(name).used() for name in columns]
    for part in parts:
        if len(table) and part.codes.min() < 0:
            row = table.position(np.argmin(part.codes))
            raise ValueError(f"The group {part.name!r} is missing in row {row}. Fill it in.")
        warn_if_doubtful(part.name, part.levels, part.digits)
        _warn_if_rounded(table, part)
    name, levels = ":".join(columns), [part.levels for part in parts]
    if len(parts) == 1:
        return GroupSpec(name, columns, levels, None, keeps_zones=True), parts[0].codes
    codes, example = combine_codes([part.codes for part in parts], list(map(len, levels)))
    combinations = np.column_stack([part.codes[example] for part in parts])
    return GroupSpec(name, columns, levels, combinations, keeps_zones=True), codes
