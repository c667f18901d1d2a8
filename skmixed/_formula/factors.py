"""R's functions on factors, as formulas call them. Each takes a `Memory` first."""

from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts

from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.labels import (
    Labels,
    combine_codes,
    match_levels,
    parse_label,
    read_labels,
    text_error,
)
from skmixed._formula.messages import listing, warn
from skmixed._formula.spellings import near_misses, warn_if_doubtful
from skmixed._formula.transforms import Basis, Memory, as_numbers, check_size, one_column


def as_labels(value: Any, name: str = "the result") -> Labels:
    """Return a column of any kind as labels."""
    if isinstance(value, Labels):
        return value
    if isinstance(value, Basis) or np.ndim(value) != 1:
        raise ValueError("A factor must be made from one column.")
    return read_labels(value if hasattr(value, "dtype") else np.array(value, object), name)


def _constants(values: Any) -> list[Any]:
    """Return the labels that a formula lists, in its order."""
    labels = as_labels(np.array(values, object).ravel())
    if (labels.codes < 0).any():
        raise ValueError("A label cannot be missing or blank.")
    return [labels.levels[code] for code in labels.codes]


def is_in(x: Any, values: Any) -> Bools:
    """Tell which rows have one of the values."""
    labels, wanted = as_labels(x), list(dict.fromkeys(_constants(values)))
    found = match_levels(labels.levels, wanted) >= 0
    others = [level for level, same in zip(labels.levels, found, strict=True) if not same]
    if near := near_misses(others, wanted, "the formula's"):
        warn(f"{labels.name!r} has labels that count as unequal, but {near}.")
    return np.append(found, False)[labels.codes]


def level_position(level: Any, levels: list[Any]) -> int:
    """Return the position of a level that a formula names."""
    position = int(match_levels(_constants(level), levels)[0])
    if position < 0:
        raise ValueError(f"{level!r} is not one of the levels {listing(levels)}.")
    return position


def as_trained(x: Any, levels: list[Any], ordered: bool) -> Labels:
    """Give a new column the categories that it had in training; new labels go last."""
    labels = as_labels(x).used()
    new = [labels.levels[i] for i in np.flatnonzero(match_levels(labels.levels, levels) < 0)]
    if new and ordered:
        raise ValueError(
            f"{listing(new)} has no place in the order {listing(levels)} that the model was fitted "
            "with. Correct the label, or refit with it among the categories."
        )
    levels = [*levels, *new]
    return Labels(labels.positions_in(levels), levels, "category", labels.name, ordered)


def categorical(memory: Memory, x: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    """Make a factor, as formulaic's `C` does."""
    labels = as_labels(x)
    labels = labels if labels.kind == "category" else labels.used()
    if levels is not None:
        labels, levels = labels.used(), _constants(levels)
        others = np.flatnonzero(match_levels(labels.levels, levels) < 0)
        if len(others) or len(set(levels)) < len(levels):
            raise ValueError(
                "levels must list each value once. "
                f"The column also has: {listing(labels.levels[i] for i in others) or 'no other'}."
            )
        labels = replace(labels, codes=labels.positions_in(levels), levels=levels)
    return replace(labels, kind="category", contrast=contrasts)


def factor(
    memory: Memory, x: Any, levels: Any = None, labels: Any = None, ordered: bool | None = None
) -> Labels:
    """Make a factor, as R's `factor` does."""
    if isinstance(levels, type | Contrasts):
        if not memory.learning and "levels" not in memory.state:
            return categorical(memory, x)
        if labels is None and ordered is None:
            return categorical(memory, x, levels)
        return replace(factor(memory, x, None, labels, ordered), contrast=levels)
    if levels is None:
        x = as_labels(x).used()
        if labels is not None or ordered:
            levels = memory.state.setdefault("levels", x.levels)
    result = categorical(memory, x, levels=levels)
    if labels is not None:
        names = _constants(labels)
        if len(names) != len(result.levels):
            raise ValueError(f"Give one label for each of the levels {listing(result.levels)}.")
        merged = list(dict.fromkeys(names))
        codes = np.array([*map(merged.index, names), -1])[result.codes]
        result = replace(result, codes=codes, levels=merged)
    return result if ordered is None else replace(result, ordered=bool(ordered))


def relevel(memory: Memory, x: Any, ref: Any) -> Labels:
    """Put a level first. As in R, a number is a position among levels that are not numbers."""
    labels = categorical(memory, x)
    if not memory.learning:
        return labels
    levels, present = labels.levels, labels.used().levels
    if isinstance(ref, str):
        first = level_position(ref, levels)
    else:
        first = int(ref) - 1 if ref in range(1, len(levels) + 1) else -1
        if first < 0 or (ref in levels and levels[first] != ref):
            raise ValueError(
                f"In R, ref={ref} is a position among the levels {listing(levels)}. Name the "
                f"level in quotes: ref='{ref}'."
            )
    level_position(levels[first], present)
    order = [first, *(i for i in range(len(levels)) if i != first)]
    codes = np.append(np.argsort(order), -1)[labels.codes]
    return replace(labels, codes=codes, levels=[levels[i] for i in order])


def interaction(memory: Memory, *columns: Any, drop: bool = True, sep: str = ".") -> Labels:
    """Make one factor of the combinations that occur, the first column varying fastest."""
    parts = [as_labels(column).used() for column in columns]
    if any((part.codes < 0).any() for part in parts):
        raise ValueError("A value is missing.")
    for part in parts if memory.learning else ():
        warn_if_doubtful(part.name, part.levels)
    known = memory.state.setdefault("levels", [part.levels for part in parts])
    codes, example = combine_codes(
        [part.codes for part in parts[::-1]], [len(part.levels) for part in parts[::-1]]
    )
    # Spell each level as training did, whatever its type is now.
    texts = [
        [
            str(seen[i] if i >= 0 else level)
            for level, i in zip(part.levels, match_levels(part.levels, seen), strict=True)
        ]
        for part, seen in zip(parts, known, strict=True)
    ]
    levels = [
        sep.join(text[part.codes[row]] for text, part in zip(texts, parts, strict=True))
        for row in example
    ]
    if len(set(levels)) < len(levels):
        raise ValueError(f"Different combinations get one name with sep={sep!r}. Choose another.")
    return Labels(codes, levels, "category", "the interaction")


def levels_of(memory: Memory, x: Any) -> list[str]:
    """Return the levels that occur in training, as text."""
    if memory.learning:
        memory.state["levels"] = list(map(str, as_labels(x).used().levels))
    return memory.state["levels"]


def as_character(memory: Memory, x: Any) -> Labels:
    """Return the labels as text."""
    labels = as_labels(x).used()
    texts = np.array([*map(str, labels.levels), None], object)[labels.codes]
    return replace(read_labels(texts, labels.name), contrast=None)


def as_numeric(memory: Memory, x: Any) -> Floats:
    """Return numbers. As in R, a factor gives each level's position, counting from 1."""
    state = memory.state
    if isinstance(x, Labels) and memory.learning and x.kind == "category":
        state["levels"] = x.levels
    elif isinstance(x, Labels) and x.kind == "text" and "levels" not in state:
        x = x.used()
        numbers = [parse_label(level) for level in x.levels]
        if all(isinstance(number, int | float) for number in numbers):
            return np.array([*numbers, np.nan], dtype=float)[x.codes]
        if not memory.learning or any(number is not None for number in numbers):
            raise text_error(x.name, x.levels)
        if len(x.levels) > 2:
            raise ValueError(
                f"{x.name!r} is text, so the order of {listing(x.levels)} is unknown. Make it a "
                "pandas.Categorical, or write factor(..., levels=c(...))."
            )
        state["levels"] = x.levels
    if "levels" not in state:
        return as_numbers(x)
    return categorical(memory, x, levels=state["levels"]).codes + 1.0


def dummy(memory: Memory, x: Any, levelsToKeep: Any = None) -> Any:
    """Return lme4's indicators of the given levels, or of all but the first."""
    labels = as_labels(x).used()
    if memory.learning:
        warn_if_doubtful(labels.name, labels.levels)
    known = memory.state.setdefault("levels", labels.levels)
    wanted = known[1:] if levelsToKeep is None else _constants(levelsToKeep)
    check_size(len(labels.codes), len(wanted), "It")
    codes = categorical(memory, labels, levels=known).codes
    values = codes[:, None] == np.array([level_position(level, known) for level in wanted])
    return Basis(values * 1.0, list(map(str, wanted))) if len(wanted) != 1 else values[:, 0] * 1.0


def cut(
    memory: Memory,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    ordered_result: bool = False,
) -> Any:
    """Make a factor of intervals. Given only their number, the outer ones are open-ended."""
    x, is_count = one_column(x), np.size(breaks) == 1
    if memory.learning:
        if is_count:
            check_size(len(x), float(np.ravel(breaks)[0]), "It")
            breaks = np.linspace(x.min(), x.max(), int(np.ravel(breaks)[0]) + 1)
        memory.state["breaks"] = np.sort(as_numbers(breaks))
    edges = memory.state["breaks"]
    if len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise ValueError("The breaks must be distinct, and make at least two intervals.")
    codes = np.searchsorted(edges[1:-1], x, "left" if right else "right")
    outside = (x < edges[0]) | (x > edges[-1])
    if not include_lowest:
        outside |= x == edges[0 if right else -1]
    if not is_count and outside.any():
        raise ValueError(
            f"{x[outside][0]:g} is outside the intervals. Widen the breaks, with -Inf and Inf if "
            "need be, or set include.lowest=TRUE."
        )
    if labels is False:
        return codes + 1.0
    pattern = "({:.6g},{:.6g}]" if right else "[{:.6g},{:.6g})"
    names = list(map(pattern.format, edges[:-1], edges[1:]))
    names = names if labels is None else _constants(labels)
    if len(set(names)) != len(edges) - 1:
        raise ValueError("Give labels: one of its own for each interval.")
    return Labels(
        np.where(np.isnan(x), -1, codes), names, "category", "the intervals", ordered_result
    )
