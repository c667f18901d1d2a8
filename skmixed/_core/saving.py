"""An estimator's state as plain, versioned data, so that a saved model outlives upgrades.

Frames, indexes and our own records become dicts of builtins and NumPy arrays, tagged with what to
rebuild. A new field, attribute or parameter needs only a default. Older files get that default,
and a file names only what departs from it, so an older release refuses just the models that it
would get wrong. Renaming or redefining anything needs a new `FORMAT` and one of `_MIGRATIONS`.
"""

import dataclasses
import datetime
import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.sampling.mixing import Convergence
from skmixed._formula.aliasing import NullSpace
from skmixed._formula.groups import GroupSpec
from skmixed._formula.inputs import InputSpec
from skmixed._formula.response import ValueSpec
from skmixed._formula.terms import TermsSpec

FORMAT = 2
_TAG = "__skmixed__"
_REQUIRED = inspect.Parameter.empty
# Parameters that are meant to hold frames. They are encoded too, to outlive upgrades of pandas.
_FRAMED = {"known_covariance"}
# Each entry turns the encoded state of that format into the next format's.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    # Format 1 predates everything optional, so it uses nothing that a reader could lack.
    1: lambda state: state | {"uses": []},
}
# The records that a model may hold. Only the keys are saved, so a class can move or be renamed.
_RECORDS: dict[str, Any] = {
    "Convergence": Convergence,
    "GroupSpec": GroupSpec,
    "InputSpec": InputSpec,
    "NullSpace": NullSpace,
    "TermsSpec": TermsSpec,
    "ValueSpec": ValueSpec,
}
_RECORD_NAMES = {kind: name for name, kind in _RECORDS.items()}


def register(records: Mapping[str, Any]) -> None:
    """Let fitted models store these dataclasses and named tuples, each under its lasting key."""
    if taken := sorted(key for key, kind in records.items() if _RECORDS.get(key, kind) is not kind):
        raise ValueError(f"Other records are already saved under the keys {taken}.")
    _RECORDS.update(records)
    _RECORD_NAMES.update({kind: key for key, kind in records.items()})


def dump(
    attributes: dict[str, Any], parameters: Collection[str], owner: Any = object
) -> dict[str, Any]:
    """Encode the fitted attributes of an `owner`. Its parameters stay as the user gave them."""
    given = {name: value for name, value in attributes.items() if name in parameters}
    fitted = {name: _encode(value) for name, value in attributes.items() if name not in given}
    uses = [*_departures(owner, attributes), *_uses([given, fitted])]
    fitted |= {name: _encode(given.pop(name)) for name in _FRAMED if given.get(name) is not None}
    return {"format": FORMAT, "parameters": given, "fitted": fitted, "uses": [*dict.fromkeys(uses)]}


def load(state: dict[str, Any], owner: Any = object) -> dict[str, Any]:
    """Return the attributes that `dump` encoded, in any release. Newer parameters get defaults."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']}, by a newer release of skmixed; "
            f"this release reads formats up to {FORMAT}. Upgrade skmixed to load it."
        )
    for version in range(state["format"], FORMAT):
        state = _MIGRATIONS[version](state)
    for kind, name in state["uses"]:
        if name not in _defaults(kind) and not hasattr(kind, name):
            raise _lacking(f"{kind.__name__}'s {name!r}")
    defaults = {name: each for name, each in _defaults(owner).items() if each is not _REQUIRED}
    fitted = {name: _decode(value) for name, value in state["fitted"].items()}
    return defaults | state["parameters"] | fitted


def _lacking(what: str) -> ValueError:
    return ValueError(
        f"This saved model uses {what}, which this release of skmixed lacks. Upgrade skmixed to "
        "load it."
    )


@functools.cache
def _defaults(kind: Any) -> dict[str, Any]:
    """Return a class's fields or parameters, each with its default or `_REQUIRED`."""
    found = {name: each.default for name, each in inspect.signature(kind).parameters.items()}
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.init and field.default_factory is not dataclasses.MISSING:
            found[field.name] = field.default_factory()
    return found


def _is_default(value: Any, default: Any) -> bool:
    if type(value) is not type(default):
        return False
    if isinstance(default, list | tuple | dict):
        return not value and not default
    return value is default or (isinstance(default, str | int | float) and value == default)


def _departures(kind: Any, values: Mapping[str, Any]) -> Iterator[tuple[type, str]]:
    """Yield the parameters and attributes that have a default, and another value."""
    for name, value in values.items():
        default = _defaults(kind).get(name, getattr(kind, name, _REQUIRED))
        if default is not _REQUIRED and not _is_default(value, default):
            yield kind, name


def _uses(value: Any) -> Iterator[tuple[type, str]]:
    """Yield the `_departures` of the priors, families and other public objects in a value."""
    if isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            if not isinstance(each, str | int | float):
                yield from _uses(each)
    elif type(value).__module__.startswith("skmixed."):
        kind: Any = type(value)
        own = {name: getattr(value, name, each) for name, each in _defaults(kind).items()}
        yield from _departures(kind, own)
        yield from _uses(own)


def _encode(value: Any) -> Any:
    kind: Any = type(value)
    if kind in (list, tuple):
        return kind(map(_encode, value))
    if kind is dict:
        return {_TAG: "dict", "items": [_encode(item) for item in value.items()]}
    if kind in _RECORD_NAMES:
        fields = {
            name: _encode(getattr(value, name))
            for name, default in _defaults(kind).items()
            if not _is_default(getattr(value, name), default)
        }
        return {_TAG: "record", "class": _RECORD_NAMES[kind], "fields": fields}
    if kind.__module__.startswith("skmixed._"):
        raise TypeError(f"A fitted model cannot store a {kind.__name__}: it is not registered.")
    if kind is np.ndarray and value.dtype == object:
        return {_TAG: "objects", "shape": value.shape, "items": _encode(value.ravel().tolist())}
    if kind.__module__.partition(".")[0] == "pandas":
        return _encode_pandas(value)
    return value


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        data = [_encode_values(column) for _, column in value.items()]
        axes = {"index": _encode(value.index), "columns": _encode(value.columns)}
        return {_TAG: "frame", "data": data, **axes}
    if isinstance(value, pd.Series):
        data, index = _encode_values(value), _encode(value.index)
        return {_TAG: "series", "data": data, "index": index, "name": _encode(value.name)}
    if isinstance(value, pd.MultiIndex):
        levels, codes = _encode(list(value.levels)), [np.array(each) for each in value.codes]
        names = _encode(list(value.names))
        return {_TAG: "multi_index", "levels": levels, "codes": codes, "names": names}
    if isinstance(value, pd.Index):
        return {_TAG: "index", "data": _encode_values(value), "name": _encode(value.name)}
    if isinstance(value, pd.Timestamp):
        return {_TAG: "timestamp", "value": value.to_datetime64(), "zone": _zone(value)}
    if isinstance(value, pd.Timedelta):
        return {_TAG: "timedelta", "value": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return {_TAG: "period", "value": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        return {_TAG: "interval", "parts": _encode([value.left, value.right, value.closed])}
    if value is pd.NA or value is pd.NaT:
        return None
    raise TypeError(f"A fitted model cannot store a {type(value).__name__}.")


def _zone(moment: pd.Timestamp) -> str | None:
    """Return a time zone's name in zoneinfo or pytz, or else its offset at this moment."""
    if moment.tz is None:
        return None
    name = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
    return name or str(datetime.timezone(moment.utcoffset()))


def _encode_values(values: Any) -> Any:
    """Return numbers as an array, and anything else as a list for pandas to infer again."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return np.array(values)
    return _encode(values.tolist())


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    if value[_TAG] == "record":
        if value["class"] not in _RECORDS:
            raise _lacking(f"a {value['class']}")
        if unknown := sorted(value["fields"].keys() - _defaults(_RECORDS[value["class"]]).keys()):
            raise _lacking(f"{value['class']}'s {unknown[0]!r}")
        fields = {name: _decode(field) for name, field in value["fields"].items()}
        return _RECORDS[value["class"]](**fields)
    if value[_TAG] not in _BUILDERS:
        raise _lacking(f"a value of the kind {value[_TAG]!r}")
    parts = {name: _decode(part) for name, part in value.items() if name != _TAG}
    return _BUILDERS[value[_TAG]](**parts)


def _timestamp(value: np.datetime64, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(value, tz="UTC").tz_convert(zone)


def _frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index=index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    "objects": lambda shape, items: np.fromiter(items, object, len(items)).reshape(shape),
    "frame": _frame,
    "series": pd.Series,
    "multi_index": pd.MultiIndex,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda value, frequency: pd.Period(ordinal=value, freq=frequency),
    "interval": lambda parts: pd.Interval(*parts),
}
