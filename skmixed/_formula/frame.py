"""The user's data as named columns, read by position and never changed."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import check_array

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.limits import MAX_REPEATED_ROWS
from skmixed._formula.counts import whole
from skmixed._formula.fingerprints import fingerprint
from skmixed._formula.labels import Labels, read_labels
from skmixed._formula.messages import unknown_column, warn

__all__ = [
    "Table",
    "as_frame",
    "as_table",
    "complete_rows",
    "fingerprint",
    "has_names",
    "is_partitioned",
    "label_rows",
    "numeric_column",
    "read_weights",
    "report_missing",
    "to_pandas",
]

_FLOATING = ("floating", "mixed-integer-float")
_WIDE = (nw.Int128, nw.UInt128, nw.Unknown)


def is_partitioned(X: Any) -> bool:
    """Tell whether this is a Dask frame or column, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(X, module.DataFrame | module.Series)


def to_pandas(data: Any) -> Any:
    """Return another library's frame or column as pandas, and anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray):
        return data
    if is_partitioned(data):
        raise ValueError(
            "This is a Dask frame, which only a mixed model's fit, predict and predict_proba take "
            "as X. Call its compute() first, on some of the groups if need be."
        )
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError("X is a lazy frame. Call its collect() first.")
    if isinstance(wrapped, nw.Series | nw.DataFrame) and wrapped.implementation.is_polars():
        # The conversion that polars has would need pyarrow.
        if isinstance(wrapped, nw.Series):
            return _column(wrapped)
        return pd.DataFrame({name: _column(wrapped[name]) for name in wrapped.columns}, copy=False)
    # Arrow's own restores the pandas types that it remembers, such as periods.
    is_table = hasattr(data, "columns") or hasattr(data, "null_count")
    return data.to_pandas() if is_table and hasattr(data, "to_pandas") else data


def _column(column: Any) -> pd.Series:
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        # Only an Enum declares an order.
        order = getattr(dtype, "categories", None)
        values = pd.Categorical(column.to_list(), order, ordered=order is not None)
    elif dtype.is_nested() or dtype in _WIDE or (dtype.is_integer() and column.null_count()):
        values = np.fromiter(column.to_list(), object, len(column))
    elif zone := getattr(dtype, "time_zone", None):
        values = pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def has_names(X: Any) -> bool:
    """Tell whether X names its columns, as opposed to being called x0, x1, ..."""
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist() != list(range(X.shape[1]))
    return isinstance(X, Mapping) or hasattr(X, "columns") or _has_fields(X)


def label_rows(index: pd.Index, X: Any) -> pd.Index:
    """Replace positions by a frame's own index, so that a result aligns with the frame's rows."""
    return X.index if isinstance(index, pd.RangeIndex) and isinstance(X, pd.DataFrame) else index


def _has_fields(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.names is not None


def as_frame(X: Any, *, numeric: bool = False, to_read: bool = False) -> pd.DataFrame:
    """Return X as a frame with text names and a range index; it may share X's memory.

    An array's columns are called x0, x1, ...; with `numeric`, it must hold only numbers. A frame
    that is only `to_read` may be X itself.
    """
    if isinstance(X, Table):
        return X.frame if X.rows is None else X.frame.iloc[X.rows].reset_index(drop=True)
    X = to_pandas(X)
    if isinstance(X, pd.DataFrame):
        frame = X
    elif isinstance(X, Mapping) and not issparse(X):
        frame = pd.DataFrame({name: pd.Series(to_pandas(each)).array for name, each in X.items()})
    elif _has_fields(X):
        frame = pd.DataFrame(X)
    elif X is None or isinstance(X, str):
        raise ValueError(f"X must be a data frame or a two-dimensional array; got {X!r}.")
    else:
        frame = pd.DataFrame(_as_array(X, numeric), copy=False)
    names = frame.columns.tolist()
    is_named, index = set(map(type, names)) <= {str}, frame.index
    is_numbered = isinstance(index, pd.RangeIndex) and index.start == index.step - 1 == 0
    if frame is X and not (to_read and is_named and is_numbered):
        frame = X.copy(deep=False)
    if not is_named:
        prefix = "x" if names == list(range(len(names))) else ""
        frame.columns = pd.Index([f"{prefix}{name}" for name in names])
    if not is_numbered:
        frame.index = pd.RangeIndex(len(frame))
    return frame


def _as_array(X: Any, numeric: bool) -> Any:
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float if X.dtype.kind in "iufb" else object), np.nan)
    options = {"ensure_all_finite": False, "input_name": "X"}
    array = check_array(X, dtype=None, **options)
    if numeric and array.dtype.kind not in "iufb":
        return check_array(array, dtype=np.float64, **options)
    # NumPy would turn the numbers of a mixed list into text.
    mixed = array.dtype.kind == "U" and isinstance(X, list | tuple)
    return np.array(X, dtype=object) if mixed else array


class Table:
    """Some rows of a frame. Each column is read once, whichever subset asks for it."""

    #: In a sample of larger data: gives some columns' values there, with their frequencies, for
    #: transforms to learn from. It gives None if they are too many.
    tally: "Callable[[list[str]], tuple[Table, Floats] | None] | None" = None

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names: list[str] = frame.columns.tolist()
        self.rows: Ints | None = None
        self._known, self._n_rows = set(self.names), len(frame)
        self._columns: dict[str, pd.Series] = {}
        self._values: dict[str, Floats | Labels] = {}
        self._labels: dict[str, Labels] = {}

    def __len__(self) -> int:
        return self._n_rows if self.rows is None else len(self.rows)

    def __contains__(self, name: object) -> bool:
        return name in self._known

    def take(self, keep: Bools) -> "Table":
        """Return the rows where `keep` is true."""
        if keep.all():
            return self
        subset = object.__new__(Table)
        vars(subset).update(vars(self))
        subset.rows = np.flatnonzero(keep) if self.rows is None else self.rows[keep]
        return subset

    def position(self, row: Any) -> int:
        """Return where a row of this subset is in the user's data."""
        return int(row if self.rows is None else self.rows[row])

    def require(self, names: Iterable[str]) -> None:
        """Raise unless these are all columns."""
        for name in names:
            if not isinstance(name, str) or name not in self._known:
                raise unknown_column(name, self.names)

    def _series(self, name: str) -> pd.Series:
        self.require([name])
        if name not in self._columns:
            self._columns[name] = self.frame[name]
        series = self._columns[name]
        if series.ndim > 1:
            raise ValueError(f"The data have {series.shape[1]} columns called {name!r}. Keep one.")
        if (dtype := series.dtype).kind == "c":
            raise ValueError(f"Complex data not supported: column {name!r}. Take its real part.")
        if isinstance(dtype, pd.ArrowDtype):
            if hasattr(dtype.pyarrow_dtype, "index_type"):
                # Unless it is ordered, a dictionary lists its values as they first occurred.
                decoded = series.array.__arrow_array__().to_pandas()
                return decoded if decoded.cat.ordered else decoded.astype(object).astype("category")
        elif isinstance(dtype, pd.SparseDtype):
            return series.sparse.to_dense()
        return series

    def _whole(self, name: str) -> Floats | Labels:
        """Return a whole column: floats if it holds numbers or truth values, else labels."""
        if name not in self._values:
            series = self._series(name)
            is_numpy = isinstance(dtype := series.dtype, np.dtype)
            if is_numpy and dtype.kind == "O" and pd.api.types.infer_dtype(series) in _FLOATING:
                self._values[name] = series.to_numpy(dtype=float, na_value=np.nan).view()
            elif dtype.kind not in "iufb":
                labels = self._labels.get(name) or read_labels(series, name)
                self._labels[name] = labels
                is_numeric = labels.kind in ("number", "boolean")
                self._values[name] = labels.numbers() if is_numeric else labels
            elif is_numpy:
                self._values[name] = np.asarray(series.values, dtype=float).view()
            else:
                self._values[name] = series.to_numpy(dtype=float, na_value=np.nan).view()
            values = self._values[name]
            if isinstance(values, np.ndarray):
                values.flags.writeable = False
        return self._values[name]

    def _subset(self, values: Any) -> Any:
        if self.rows is None:
            return values
        if isinstance(values, Labels):
            return replace(values, codes=values.codes[self.rows])
        return values[self.rows]

    def values(self, name: str) -> Floats | Labels:
        """Return a column as floats, not to be written to, if it is numeric; else as labels."""
        return self._subset(self._whole(name))

    def numbers(self, name: str) -> Floats:
        """Return a column as floats, not to be written to, or say why it holds no numbers."""
        values = self.values(name)
        return values.numbers() if isinstance(values, Labels) else values

    def labels(self, name: str) -> Labels:
        """Return any column as labels. Some levels may have no row: see `Labels.used`."""
        if name not in self._labels:
            self._labels[name] = read_labels(self._series(name), name)
        return self._subset(self._labels[name])

    def missing(self, name: str) -> Bools:
        """Return where a column is NaN, None, NA or blank text."""
        values = self._labels.get(name) or self._whole(name)
        return self._subset(values.codes < 0 if isinstance(values, Labels) else np.isnan(values))

    def complete(self, names: Iterable[str]) -> Bools:
        """Return where none of these columns is missing."""
        missing = np.zeros(len(self), bool)
        for name in names:
            missing |= self.missing(name)
        return ~missing


def as_table(X: Any) -> Table:
    """Return X as a `Table`. Pass one around, not the frame, to read each column only once."""
    return X if isinstance(X, Table) else Table(as_frame(X))


def numeric_column(frame: Any, name: str) -> Floats:
    """Return a copy of a column as floats, NaN where missing. Text, dates and infinity raise."""
    table = as_table(frame)
    values = np.array(table.numbers(name))
    if np.isinf(values).any():
        row = np.argmax(np.isinf(values))
        raise ValueError(
            f"Column {name!r} is infinite ({values[row]}) in row {table.position(row)}. Correct "
            "the value, or set it to NaN to leave it out."
        )
    return values


def report_missing(table: Table, names: Iterable[str], dropped: Bools, missing: str) -> None:
    """Give the one warning about the rows dropped for these columns, or refuse them."""
    gaps, where = {}, ""
    if dropped.any():
        gaps = {name: int((table.missing(name) & dropped).sum()) for name in names}
        where = f", first row {table.position(np.argmax(dropped))}"
    report_dropped(int(dropped.sum()), len(table), gaps, missing, where)


def report_dropped(
    n_dropped: int, n_rows: int, gaps: Mapping[str, int], missing: str, where: str = ""
) -> None:
    """Do the same from counts; `gaps` has each column's."""
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise'; got {missing!r}.")
    if not n_dropped:
        return
    detail = ", ".join(f"{name!r}: {count}" for name, count in gaps.items() if count)
    if missing == "raise":
        raise ValueError(
            f"{n_dropped} of {n_rows} rows have missing values (NaN) ({detail}){where}. Fill them "
            "in, or set missing='drop'."
        )
    if n_dropped == n_rows:
        raise ValueError(
            f"Every row has a missing value ({detail}). Fill in or leave out a column."
        )
    warn(f"Dropped {n_dropped} of {n_rows} rows with missing values ({detail}).")


def complete_rows(
    frame: Any, names: Iterable[str], missing: str = "drop", *, among: Bools | None = None
) -> Bools:
    """Return the rows with all of these columns, warning once of the rest or refusing them.

    Rows outside `among`, such as those with no response, are left out quietly.
    """
    table, names = as_table(frame), list(dict.fromkeys(names))
    complete = table.complete(names)
    wanted = np.ones(len(table), bool) if among is None else among
    report_missing(table, names, wanted & ~complete, missing)
    return wanted & complete


def read_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    """Return a copy of the frequencies, checked; None if there are none."""
    if sample_weight is None:
        return None
    try:
        weights = np.array(np.asarray(sample_weight), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "sample_weight must be numbers, one for each row, not a column's name or other text."
        ) from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight.shape == {weights.shape}, expected {(n_rows,)}.")
    valid = np.isfinite(weights) & (weights >= 0)
    if not valid.all():
        row = np.argmin(valid)
        raise ValueError(
            f"sample_weight holds frequencies, finite and not negative, but is {weights[row]} in "
            f"row {row}. Use 0 to leave a row out."
        )
    if not weights.any():
        raise ValueError(
            "sample_weight is zero in every row. At least one weight must be positive."
        )
    return weights


def repeated_rows(weights: Floats, advice: str = "") -> Ints:
    """Return each row's position as often as its weight says, or refuse with the advice."""
    weights = whole(weights)
    if (weights % 1).any() or weights.sum() > max(MAX_REPEATED_ROWS, len(weights)):
        raise ValueError(
            "A row of weight w stands for w repeated rows here, so sample_weight must be whole "
            f"numbers that sum to at most {MAX_REPEATED_ROWS:,}. {advice}".rstrip()
        )
    return np.repeat(np.arange(len(weights)), weights.astype(np.int64))
