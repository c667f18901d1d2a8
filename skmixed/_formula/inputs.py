"""The inputs whose products make a term: their checks, their coding and their columns."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._formula.contrasts import coding
from skmixed._formula.factors import as_labels
from skmixed._formula.labels import Labels, check_text_predictor, date_error, match_levels
from skmixed._formula.messages import listing, warn
from skmixed._formula.spellings import near_misses, warn_if_doubtful
from skmixed._formula.syntax import Node, called, label, parse, source
from skmixed._formula.transforms import Basis, as_numbers

# A factor with a level for every row, and more than this many, is an identifier.
_FEW_ROWS = 30


@dataclass(frozen=True)
class InputSpec:
    """One factor of a term: an expression and, if it is categorical, its coding.

    A categorical input's columns are numbered: its levels' indicators first, then the columns of
    `contrast`, if it has one. If it `averages`, an unseen level takes each column's mean over the
    known ones.
    """

    expression: str
    levels: list[Any] | None = None
    contrast: Floats | None = None
    averages: bool = False


def averaging(design: Any) -> Any:
    """Return a model's design, with every factor in it set to average over unseen levels."""
    if isinstance(design, InputSpec):
        return replace(design, averages=design.levels is not None)
    if is_dataclass(design) and not isinstance(design, type):
        parts = {each.name: getattr(design, each.name) for each in fields(design) if each.init}
        new = {name: averaging(part) for name, part in parts.items()}
        return design if all(new[n] is parts[n] for n in parts) else replace(design, **new)
    if isinstance(design, list | tuple):
        items = list(map(averaging, design))
        if any(new is not old for new, old in zip(items, design, strict=True)):
            return getattr(design, "_make", type(design))(items)
    return design


def check_input(node: Node, value: Any, n_obs: float) -> Any:
    """Return an input's training values, or refuse labels that cannot be a factor."""
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return Labels(value.astype(np.int64), [False, True], "condition", label(node))
    if not isinstance(value, Labels):
        return value
    if value.kind == "date":
        raise date_error(label(node))
    if value.kind == "text" and called(node) != "as.character":
        check_text_predictor(replace(value, name=source(node)))
    value = value.used()
    if len(value.levels) > _FEW_ROWS and len(value.levels) == len(value.codes) >= n_obs:
        raise ValueError(
            f"{label(node)!r} has a different label in each of its {len(value.levels):,} rows "
            f"({listing(value.levels, 2)}), past the limit of what a factor can have. If it is an "
            "identifier, leave it out."
        )
    warn_if_doubtful(label(node), value.levels)
    return value


def code_input(node: Node, value: Any) -> tuple[InputSpec, dict[bool, list[tuple[int, str]]]]:
    """Return an input's spec, and its (column, name) pairs when coded in full and reduced."""
    name, text = label(node), source(node)
    if isinstance(value, Basis):
        return InputSpec(text), {False: [(j, f"{name}[{s}]") for j, s in enumerate(value.suffixes)]}
    if not isinstance(value, Labels):
        return InputSpec(text), {False: [(0, name)]}
    levels, contrast, matrix = value.levels, value.contrast, None
    full = [(j, f"{name}[{level}]") for j, level in enumerate(levels)]
    if value.kind == "condition":
        reduced = [(1, name)]
    elif len(levels) == 1:
        # Kept so that it is dropped by name, as any other constant column is.
        reduced = full
    elif contrast is None:
        reduced = [(j, f"{name}[T.{level}]") for j, level in enumerate(levels)][1:]
    else:
        try:
            matrix, suffixes, pattern = coding(contrast, levels)
        except Exception as error:  # formulaic checks the user's contrasts in its own ways.
            raise ValueError(
                f"Cannot apply the contrast of {name!r} to the levels {listing(levels)}: {error} "
                "To order the levels, write C(x, levels=[...])."
            ) from error
        reduced = [
            (len(levels) + j, pattern.format(name=name, field=each))
            for j, each in enumerate(suffixes)
        ]
    return InputSpec(text, levels, matrix), {False: full, True: reduced}


def recode(spec: InputSpec, value: Any) -> Any:
    """Return new data's values of an input, as numbers or as positions in the training levels."""
    if spec.levels is None:
        return as_numbers(value)
    name = label(parse(spec.expression))
    labels = as_labels(value, name).used()
    found = match_levels(labels.levels, spec.levels)
    if (found < 0).any():
        unseen = [labels.levels[i] for i in np.flatnonzero(found < 0)]
        near = near_misses(unseen, spec.levels)
        problem = f"{name!r} has levels that were not seen in training: {listing(unseen)}."
        if not spec.averages:
            raise ValueError(
                f"{problem} The model knows {listing(spec.levels)}. Recode or leave out those "
                "rows, or refit with them or with handle_unknown='average'."
                + f" Some {near}."
                * bool(near)
            )
        if near:
            warn(f"{problem} They get the average of the known ones, but some {near}.")
    return found[labels.codes]


def multiply(inputs: list[InputSpec], values: list[Any], products: Any, n_rows: int) -> Floats:
    """Return the column-major matrix whose columns are those products of the inputs' columns."""

    def column(i: int, j: int) -> Any:
        spec, value = inputs[i], values[i]
        if spec.levels is None:
            return value if value.ndim == 1 else value[:, j]
        if spec.averages:
            k = len(spec.levels)
            own = np.arange(k) == j if spec.contrast is None or j < k else spec.contrast[:, j - k]
            return np.append(own, own.mean())[value]
        if spec.contrast is None or j < len(spec.levels):
            return value == j
        return spec.contrast[:, j - len(spec.levels)][value]

    matrix = np.empty((n_rows, len(products)), order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for out, product in zip(matrix.T, products, strict=True):
            out[:] = column(*product[0]) if product else 1.0
            for factor in product[1:]:
                out *= column(*factor)
    return matrix
