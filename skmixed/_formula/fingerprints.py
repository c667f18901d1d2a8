"""Checksums of rows, which ignore their order and count a weight of 2 as a repeated row."""

import zlib
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.labels import Labels, parse_label
from skmixed._formula.spellings import not_plain

_ODD = np.uint64(0x9E3779B97F4A7C15)


def _bits(values: Any) -> Ints:
    """Return new 64-bit words for the values, with their high bits folded into the low ones."""
    if isinstance(values, Labels):
        numbers = np.full(len(values.levels) + 1, np.nan)
        if values.kind == "number":
            numbers[:-1] = values.levels
        else:
            numbers[:-1] = _label_numbers(values.levels) if values.digits is None else values.digits
        return _bits(numbers).take(values.codes)
    # Adding zero makes -0.0 into 0.0.
    bits = np.add(values, 0.0, dtype=float).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    return bits


def _label_numbers(levels: list[Any]) -> list[Any]:
    if set(map(type, levels)) != {str}:
        return list(map(_label_number, levels))
    encoded = map(str.encode, levels, repeat("utf-8"), repeat("replace"))
    numbers: list[float] = list(map(zlib.crc32, encoded))
    for i in not_plain(levels):
        numbers[i] = _label_number(levels[i])
    return numbers


def _label_number(level: Any) -> float:
    value = parse_label(level) if isinstance(level, str) else level
    if isinstance(value, Real):
        return float(value)
    return zlib.crc32(str(level if value is None else value).encode(errors="replace"))


def row_keys(*arrays: Any, weights: Floats | None = None) -> Ints:
    """Return a hash of each row of the arrays, times its weight."""
    keys = None
    for array in arrays:
        is_matrix = not isinstance(array, Labels) and np.ndim(array) == 2
        for column in np.asarray(array).T if is_matrix else [array]:
            if not isinstance(column, Labels):
                column = np.asarray(column, dtype=float)
                if np.isnan(column).any():
                    column = np.where(np.isnan(column), np.nan, column)
            bits = _bits(column)
            bits += _ODD if keys is None else keys
            bits *= _ODD
            bits ^= bits >> np.uint64(29)
            bits *= _ODD
            keys = bits
    assert keys is not None
    if weights is not None:
        fraction, whole = np.modf(np.fmod(weights, 2.0**62))
        keys *= whole.astype(np.uint64) + _ODD * np.rint(fraction * 2**24).astype(np.uint64)
    return keys


def checksum(keys: Ints, column: Any = None) -> str:
    """Return the checksum of the rows with these keys, or of a column beside them."""
    if column is not None:
        bits = _bits(column)
        keys = np.multiply(bits, keys, out=bits)
    return f"{int(keys.sum()):016x}"


def fingerprint(*arrays: Any, weights: Floats | None = None) -> str:
    """Return a checksum of the rows of numeric arrays, each of shape (n,) or (n, k)."""
    return checksum(row_keys(*arrays, weights=weights))
