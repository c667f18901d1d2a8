"""Named numbers that a kernel can change in place."""

from functools import cache
from typing import Any, Self

import numpy as np

_TYPES = {float: np.float64, int: np.int64, bool: np.bool_}


@cache
def _record_type(*described: tuple[str, type]) -> np.dtype[Any]:
    fields = [(name, _TYPES[kind]) for name, kind in described]
    return np.dtype((np.record, np.dtype(fields, align=True)))


class Fields:
    """Describes a NumPy record: a subclass annotates each field as float, int or bool.

    A kernel receives the record as one pointer. Avoid the names of an array's own attributes,
    such as `size`.
    """

    @classmethod
    def table(cls, *shape: int) -> Any:
        """Return an array of records, all zero. ``table.name`` is a column."""
        return np.zeros(shape, _record_type(*cls.__annotations__.items())).view(np.recarray)

    @classmethod
    def new(cls, **values: float) -> Self:
        """Return one record, zero but for these values."""
        kind = _record_type(*cls.__annotations__.items())
        # Spare records on both sides keep other threads' data out of its cache lines.
        spare = 128 // kind.itemsize + 1
        table = np.zeros(2 * spare + 1, kind)
        for name, value in values.items():
            table[name] = value
        record: Self = table[spare]
        return record
