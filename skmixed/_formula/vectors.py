"""R's ways to write short vectors and matrices: knots, breaks, levels and contrasts."""

from typing import Any

import numpy as np

from skmixed._formula.transforms import Basis, as_numbers, check_size


def combine(*values: Any) -> Any:
    """Return R's `c`."""
    if len(values) == 1 and np.ndim(values[0]) == 1:
        return values[0]
    return [each for value in values for each in np.array(value, object).ravel().tolist()]


def seq(*args: Any, **options: Any) -> list[float]:
    """Return R's `seq`, given `from`, and two of `to`, `by` and `length.out`."""
    given = {{"length": "length_out"}.get(name, name): v for name, v in options.items()}
    names = [name for name in ("from", "to", "by", "length_out") if name not in given]
    given |= zip(names, args, strict=False)
    given = {name: float(as_numbers(value)) for name, value in given.items()}
    start, stop, step, count = (given.pop(n, None) for n in ("from", "to", "by", "length_out"))
    if given or start is None or (stop, count) == (None, None) or None not in (stop, step, count):
        raise ValueError("Write seq(from, to, by=) or seq(from, to, length.out=).")
    if count is None:
        step = np.copysign(1, stop - start) if step is None else step
        count = np.floor(np.divide(stop - start, step) + 1e-10) + 1
    if not count >= 1:
        raise ValueError("seq() gives no values: check the sign of by.")
    check_size(1, count, "It")
    if step is None and stop is not None:
        return np.linspace(start, stop, int(np.ceil(count))).tolist()
    return (start + (1 if step is None else step) * np.arange(count)).tolist()


def cbind(*columns: Any, **named: Any) -> Basis:
    """Return columns side by side."""
    if columns and named:
        raise ValueError("Name all of the columns of cbind(), or none.")
    values = np.column_stack([as_numbers(each) for each in (*columns, *named.values())])
    return Basis(values, list(named) or [str(j + 1) for j in range(values.shape[1])])


def matrix(data: Any, nrow: Any = None, ncol: Any = None, byrow: bool = False) -> Basis:
    """Return R's `matrix`, which fills column by column."""
    shape = -1 if nrow is None else int(nrow), int(ncol or (1 if nrow is None else -1))
    return cbind(as_numbers(data).reshape(shape, order="C" if byrow else "F"))
