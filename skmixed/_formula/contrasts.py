"""A factor's contrast, from any of R's and formulaic's ways to ask for one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as formulaic

from skmixed._engine.arrays import Floats
from skmixed._formula.factors import categorical, level_position
from skmixed._formula.labels import Labels, match_levels
from skmixed._formula.messages import listing, warn
from skmixed._formula.transforms import Basis, Memory, as_numbers, check_size

KINDS: dict[str, Any] = {
    "contr.treatment": formulaic.TreatmentContrasts,
    "contr.SAS": formulaic.SASContrasts,
    "contr.sum": formulaic.SumContrasts,
    "contr.helmert": formulaic.HelmertContrasts,
    "contr.poly": formulaic.PolyContrasts,
    "contr.diff": formulaic.DiffContrasts,
    "contr.sdif": formulaic.DiffContrasts,
}
# R reads these as contrasts in C(), whatever else has the name.
SHORT_NAMES = ("treatment", "SAS", "sum", "helmert", "poly")


@dataclass(frozen=True)
class Request:
    """R's `contr.sum(3)`: `size` counts or lists the levels, and `base` is a position from 1."""

    contrast: Any
    size: Any = None
    base: Any = None
    how_many: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        """Return the matrix, for arithmetic such as `contr.sum(2) / 2`."""
        count = len(self.size) if np.ndim(self.size) else int(self.size)
        check_size(count, count, "It")
        return coding(replace(self, size=None), list(range(-count, 0)))[0]


@dataclass(frozen=True)
class Unusable:
    """A coding that cannot be followed, and why. A saved model may still read its labels."""

    reason: str


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def call(kind: type, *args: Any, **options: Any) -> Any:
    """Call a `contr.*`: as in R if it is given a count or the levels, and else as in formulaic."""
    if options.pop("contrasts", True) is not True:
        raise ValueError("For a column for every level, remove the intercept: 0 + f.")
    args = (options.pop("n"), *args) if "n" in options else args
    size: Any = args[0] if args else None
    is_count = _is_number(size) and size >= 2
    is_scores = kind is formulaic.PolyContrasts and np.asarray(size).dtype.kind in "iuf"
    if not is_count and (is_scores or not np.ndim(size)):
        return kind(*args, **options)
    if kind is formulaic.TreatmentContrasts:
        return Request(kind(), *args, **options)
    return Request(kind(*args[1:], **options), size)


def with_contrast(
    memory: Memory,
    x: Any,
    contrasts: Any = None,
    how_many: Any = None,
    *,
    levels: Any = None,
    contr: Any = None,
    base: Any = None,
    **options: Any,
) -> Labels:
    """Make a factor, as `C` does in formulaic and in R."""
    if contr is not None and contrasts is not None:
        raise ValueError("The contrast is given twice.")
    contrast = contrasts if contr is None else contr
    if isinstance(contrast, str):
        if contrast not in KINDS:
            raise ValueError(f"{contrast!r} is not one of the contrasts {listing(KINDS, 10)}.")
        contrast = KINDS[contrast]
    if options:
        if not isinstance(contrast, type):
            raise ValueError(f"C() has no argument {listing(options)}.")
        contrast = contrast(**options)
    if base is not None or how_many is not None:
        contrast = formulaic.TreatmentContrasts if contrast is None else contrast
        contrast = Request(contrast, None, base, how_many)
    return categorical(memory, x, contrast, levels=levels)


def _position(value: Any, name: str, most: int) -> int:
    if not _is_number(value) or value not in range(1, most + 1):
        raise ValueError(f"As in R, {name} must be a whole number from 1 to {most}.")
    return int(value)


def _settle(request: Request, levels: list[Any]) -> Any:
    """Return the contrast that R's arguments mean for these levels."""
    contrast, size = request.contrast, request.size
    contrast = contrast() if isinstance(contrast, type) else contrast
    is_treatment = type(contrast) is formulaic.TreatmentContrasts
    named = int(match_levels([size], levels)[0]) if _is_number(size) else -1
    if type(contrast) is formulaic.SASContrasts and named >= 0:
        if size == len(levels) != named + 1:
            warn(
                f"contr.SAS({size}) makes level {size} the reference, as in formulaic, where R "
                f"takes the last. Write contr.SAS for R's, or contr.SAS(base={size}) for this."
            )
        return replace(contrast, base=levels[named])
    if is_treatment and request.base is None and _is_number(size):
        if named > 0 or size != len(levels):
            raise ValueError(
                "A number in contr.treatment() counts the levels in R, and names one in "
                "formulaic. Write contr.treatment(base=level) or relevel(x, 'level')."
            )
    elif np.ndim(size):
        if match_levels(list(size), levels).tolist() != list(range(len(levels))):
            raise ValueError(f"It lists {listing(size)}, which must be the same, in that order.")
    elif size is not None and size != len(levels):
        raise ValueError(f"It is for {size} levels, and {len(levels)} occur. Leave the count out.")
    if request.base is None:
        return contrast
    if not is_treatment:
        raise ValueError("Only contr.treatment has a base.")
    return replace(contrast, base=levels[_position(request.base, "base", len(levels)) - 1])


def _custom(contrast: Any, levels: list[Any], how_many: Any) -> Any:
    """Read a matrix with one row for each level."""
    if isinstance(contrast, dict):
        return formulaic.CustomContrasts(contrast)
    if isinstance(contrast, pd.DataFrame):
        contrast = Basis(contrast.to_numpy(float), list(map(str, contrast)), contrast.index)
    matrix, is_table = as_numbers(contrast), isinstance(contrast, Basis)
    if matrix.ndim not in (1, 2) or len(matrix) != len(levels):
        raise ValueError("It must have one row for each level that occurs.")
    if is_table and contrast.index is not None and not isinstance(contrast.index, pd.RangeIndex):
        rows = match_levels(levels, list(contrast.index))
        if (rows < 0).any():
            raise ValueError(f"Its rows are named {listing(contrast.index)}.")
        matrix = matrix[rows]
    names = contrast.suffixes if is_table else []
    if how_many is None and (matrix.ndim == 1 or (is_table and contrast.index is None)):
        # R fills its own matrices up with orthogonal columns; formulaic uses just those given.
        given = np.column_stack([np.ones(len(levels)), matrix])
        if np.linalg.matrix_rank(given) < given.shape[1]:
            raise ValueError("Its columns must be independent of each other and of a constant.")
        rest = np.linalg.qr(given, mode="complete")[0][:, given.shape[1] :]
        matrix = np.column_stack([matrix, rest])
    matrix = matrix.reshape(len(levels), -1)
    names = [*names, *map(str, range(len(names) + 1, matrix.shape[1] + 1))]
    return formulaic.CustomContrasts(matrix, names)


def coding(contrast: Any, levels: list[Any]) -> tuple[Floats, list[Any], str]:
    """Return a contrast's matrix, its columns' fields, and the pattern that makes them names."""
    how_many = None
    while isinstance(contrast, Request):
        how_many = contrast.how_many if how_many is None else how_many
        contrast = _settle(contrast, levels)
    if isinstance(contrast, Unusable):
        raise ValueError(contrast.reason)
    if isinstance(contrast, type):
        contrast = contrast()
    if not isinstance(contrast, formulaic.Contrasts):
        contrast = _custom(contrast, levels, how_many)
    base = getattr(contrast, "base", None)
    if isinstance(contrast, formulaic.TreatmentContrasts) and isinstance(base, str | int | float):
        contrast = replace(contrast, base=levels[level_position(base, levels)])
    if isinstance(contrast, formulaic.PolyContrasts) and np.ndim(contrast.scores):
        contrast = replace(contrast, scores=as_numbers(contrast.scores).tolist())
    table = contrast.get_coding_matrix(levels)
    if how_many is not None:
        table = table.iloc[:, : _position(how_many, "how.many", table.shape[1])]
    return table.to_numpy(dtype=float), list(table.columns), contrast.get_factor_format(levels)
