"""Numeric transforms that learn from the training rows, counting each by its frequency."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline
from scipy.interpolate import BSpline

from skmixed._engine.arrays import Floats
from skmixed._engine.limits import BYTES_PER_VALUE, MAX_DESIGN_VALUES, MAX_FIXED_COLUMNS
from skmixed._formula.labels import Labels, date_error
from skmixed._formula.memory import available_memory
from skmixed._formula.messages import warn

# For fewer bytes the system is not asked.
_SURELY_FREE = 1e8


@dataclass(frozen=True)
class Memory:
    """What one call in a formula remembers: `state` is filled while `learning`, and read after."""

    state: dict[str, Any]
    learning: bool
    weights: Floats | None


@dataclass(frozen=True)
class Basis:
    """Several columns from one call, with the suffix of each; `index` is a pandas table's."""

    values: Floats
    suffixes: list[str]
    index: Any = None


def as_numbers(value: Any) -> Floats:
    """Return an argument as floats. Complex values pass, for derivatives by a complex step."""
    if isinstance(value, Labels):
        return value.numbers()
    if isinstance(value, str) or value is None:
        raise ValueError(f"{value!r} is not a number. Put a column's name in backticks.")
    array = np.asarray(value.values if isinstance(value, Basis) else value)
    if array.dtype.kind in "mM":
        raise date_error(getattr(value, "name", None) or "The result")
    return array if array.dtype.kind == "c" else array.astype(float, copy=False)


def one_column(value: Any) -> Floats:
    """Return an argument that must be a single column of numbers."""
    x = as_numbers(value)
    if x.ndim == 0 or x.shape[1:] not in ((), (1,)):
        raise ValueError("Its first argument must be one column.")
    return x.ravel()


def check_size(n_rows: int, n_columns: float, what: str, copies: float = 1) -> None:
    """Refuse a design that is too large, before its memory is taken, `copies` times over."""
    needed = BYTES_PER_VALUE * copies * n_rows * n_columns
    if n_columns > MAX_FIXED_COLUMNS:
        excess = f"{n_columns:,.0f} columns; the limit is {MAX_FIXED_COLUMNS:,}"
    elif n_rows * n_columns > MAX_DESIGN_VALUES:
        excess = f"{n_rows:,} rows of {n_columns:,.0f} columns; the limit is "
        excess += f"{MAX_DESIGN_VALUES:,} values"
    elif needed > _SURELY_FREE and needed > (free := available_memory()):
        excess = (
            f"{n_rows:,} rows of {n_columns:,.0f} columns, and a fit up to {needed / 1e9:.1f} GB "
            f"for them; the limit is the {free / 1e9:.1f} GB of memory that is available"
        )
    else:
        return
    raise ValueError(
        f"{what} needs {excess}. Simplify it, or use fewer rows. A factor with many levels, such "
        "as an identifier, belongs after a bar: (1 | id)."
    )


def _count(value: Any, name: str, least: int, x: Floats) -> int:
    if np.ndim(value) or isinstance(value, str) or not value >= least or value % 1:
        raise ValueError(f"{name} must be a whole number of at least {least}.")
    check_size(len(x), value, "It")
    return int(value)


def _flag(value: Any, name: str) -> bool:
    if isinstance(value, str) or np.ndim(value):
        raise ValueError(f"{name} must be TRUE or FALSE, without quotes.")
    return bool(value)


def _total(memory: Memory, x: Floats) -> float:
    return len(x) if memory.weights is None else float(memory.weights.sum())


def mean(memory: Memory, x: Any) -> Any:
    """Return the mean."""
    return np.average(as_numbers(x), axis=0, weights=memory.weights)


def variance(memory: Memory, x: Any) -> Any:
    """Return the variance, with divisor n - 1."""
    x = as_numbers(x)
    total = _total(memory, x)
    return mean(memory, (x - mean(memory, x)) ** 2) * total / (total - 1)


def quantile(memory: Memory, x: Any, probs: Any) -> Any:
    """Return the usual interpolated quantiles of the rows, each repeated by its weight."""
    x, probs = as_numbers(x), as_numbers(probs)
    if memory.weights is None:
        return np.quantile(x, probs)
    if np.any((probs < 0) | (probs > 1)):
        raise ValueError("Quantiles must be in the range [0, 1].")
    order = np.argsort(x)
    ends = np.cumsum(memory.weights[order])
    place = probs * max(ends[-1] - 1, 0)
    below, above = (
        x[order[np.minimum(np.searchsorted(ends, np.floor(place) + step, "right"), len(x) - 1)]]
        for step in (1e-9, 1 + 1e-9)
    )
    return below + (above - below) * (place % 1)


def scale(memory: Memory, x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    """Subtract the mean and divide by the root mean square that is left, as R does."""
    values, state = as_numbers(x), memory.state
    if memory.learning:
        if any(
            np.shape(as_numbers(each)) not in ((), values.shape[1:]) for each in (center, scale)
        ):
            raise ValueError("center and scale must each be TRUE, FALSE or a number.")
        shift = mean(memory, values) if center is True else as_numbers(center)
        if scale is True:
            total = _total(memory, values)
            scale = np.sqrt(mean(memory, (values - shift) ** 2) * total / max(total - ddof, 0))
            if np.any(scale <= 1e-14 * np.abs(shift)):
                raise ValueError("The values are constant, and cannot be scaled. Leave them out.")
        state["center"] = np.array(shift)
        state["scale"] = np.array(1.0 if scale is False else as_numbers(scale))
    result = (values - state["center"]) / state["scale"]
    return Basis(result, x.suffixes) if isinstance(x, Basis) else result


def poly(memory: Memory, *args: Any, simple: bool = False, **options: Any) -> Basis:
    """Return polynomials of one column, or their products up to a total degree, in R's order."""
    args = (options.pop("x"), *args) if "x" in options else args
    count = next((i for i, v in enumerate(args) if i and np.isscalar(np.asarray(v)[()])), len(args))
    columns = [column for each in args[:count] for column in np.atleast_2d(as_numbers(each).T)]
    if len(columns) == 1:
        return _poly(memory, args[0], *args[count:], **options)
    if len(set(map(len, columns))) != 1:
        raise ValueError("poly() takes columns, and then one degree.")
    states = memory.state.setdefault("each", [{} for _ in columns])
    bases = [
        _poly(Memory(state, memory.learning, memory.weights), x, *args[count:], **options).values
        for state, x in zip(states, columns, strict=True)
    ]
    n_rows, degree = bases[0].shape
    check_size(n_rows, math.comb(degree + len(bases), degree) - 1, "It")
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:
        powers = [(*old, k) for k in range(degree + 1) for old in powers if sum(old) + k <= degree]
    values = [
        math.prod(basis[:, k - 1] for basis, k in zip(bases, each, strict=True) if k)
        for each in powers[1:]
    ]
    return Basis(np.array(values).T, [".".join(map(str, each)) for each in powers[1:]])


def _poly(memory: Memory, x: Any, degree: Any = 1, raw: bool = False) -> Basis:
    """Return orthonormal polynomials, by their three-term recurrence; or plain powers."""
    x, state = one_column(x), memory.state
    degree = _count(degree, "The degree", 1, x)
    if memory.learning:
        _flag(raw, "raw")
    if raw:
        return Basis(x[:, None] ** np.arange(1, degree + 1), list(map(str, range(degree))))
    if memory.learning:
        if degree >= len(np.unique(x)):
            raise ValueError("The degree must be less than the number of distinct values.")
        state["shifts"], state["norms"] = [], [float(np.sqrt(_total(memory, x)))]
    shifts, norms = state["shifts"], state["norms"]
    weights = 1.0 if memory.weights is None else memory.weights
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k in range(degree):
        if memory.learning:
            shifts.append(float(np.sum(weights * x * columns[-1] ** 2)))
        column = (x - shifts[k]) * columns[-1] - norms[k] * columns[-2]
        if memory.learning:
            norms.append(float(np.sqrt(np.sum(weights * column**2))))
        columns.append(column / norms[k + 1])
    return Basis(np.array(columns[2:]).T, [str(k + 1) for k in range(degree)])


def _learn_knots(memory: Memory, x: Floats, count: int | None, knots: Any, bounds: Any) -> None:
    if np.shape(bounds) != (2,):
        raise ValueError("Boundary.knots must be two numbers.")
    lower, upper = (
        float(extreme(x) if given is None else given)
        for given, extreme in zip(bounds, (np.min, np.max), strict=True)
    )
    if all(each is not None for each in bounds):
        lower, upper = sorted((lower, upper))
    if count is not None and knots is not None:
        raise ValueError("Give df or knots, not both.")
    if count:
        inside = (x >= lower) & (x <= upper)
        weights = None if memory.weights is None else memory.weights[inside]
        knots = quantile(Memory({}, True, weights), x[inside], np.linspace(0, 1, count + 2)[1:-1])
    knots = np.sort(as_numbers([] if knots is None else knots).ravel())
    if not lower < upper or np.any((knots < lower) | (knots > upper)):
        raise ValueError(
            f"A spline needs varying values, and knots between its bounds ({lower:g}, {upper:g}). "
            "Move the knots, or set Boundary.knots."
        )
    check_size(len(x), len(knots), "It")
    memory.state.update(knots=knots.tolist(), bounds=[lower, upper])


def bs(
    memory: Memory,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Basis:
    """Return formulaic's B-splines, continuing the end pieces beyond the bounds as R does."""
    x = one_column(x)
    degree = _count(degree, "The degree", 0, x)
    full = bool(intercept or include_intercept)
    if memory.learning:
        _flag(intercept or include_intercept, "intercept")
        if Boundary_knots is not None and (lower_bound is not None or upper_bound is not None):
            raise ValueError("Give Boundary.knots, or lower_bound and upper_bound, not both.")
        count = None if df is None else _count(df, "df", degree + full, x) - degree - full
        bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        _learn_knots(memory, x, count, knots, bounds)
    lower, upper = memory.state["bounds"]
    knots = memory.state["knots"]

    def basis(at: Floats, inner: list[float]) -> Floats:
        padded = [lower] * (degree + 1) + inner + [upper] * (degree + 1)
        state = {"knots": padded, "lower_bound": lower, "upper_bound": upper}
        columns = basis_spline(
            at, degree=degree, include_intercept=True, extrapolation=extrapolation, _state=state
        )
        return np.array(list(columns.values())).T

    values, beyond = basis(x, knots), (x < lower) | (x > upper)
    ties = knots.count(lower), knots.count(upper)
    if any(ties) and beyond.any():
        # A knot on a bound makes an end piece of no length, which cannot be continued.
        inner = [knot for knot in knots if lower < knot < upper]
        values[beyond] = np.pad(basis(x[beyond], inner), ((0, 0), ties))
    first = int(not full)
    return Basis(values[:, first:], list(map(str, range(first, values.shape[1]))))


def ns(
    memory: Memory,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
) -> Basis:
    """Return R's natural cubic splines: B-splines with no curvature at or beyond the bounds."""
    x, state, first = one_column(x), memory.state, int(not intercept)
    if memory.learning:
        _flag(intercept, "intercept")
        count = None if df is None else _count(df, "df", 2 - first, x) - 2 + first
        _learn_knots(memory, x, count, knots, Boundary_knots)
        # A knot on the lower bound gives an aliased column, as in R. On the upper one R fails.
        knots, top = state["knots"], state["bounds"][1]
        if top in knots:
            state["knots"] = [knot for knot in knots if knot < top]
            warn(
                f"ns() has {knots.count(top)} column(s) fewer than asked for: that many knots "
                f"fall on its upper bound, {top:g}, as tied values make them. Lower df, or give "
                "the knots."
            )
    lower, upper = state["bounds"]
    padded = np.array([lower] * 4 + state["knots"] + [upper] * 4)
    splines = np.eye(len(padded) - 4)[:, first:]
    if memory.learning:
        curvature = BSpline(padded, splines, 3)([lower, upper], nu=2)
        state["rotation"] = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:].copy()
    natural = BSpline(padded, splines @ state["rotation"], 3)
    inside = np.clip(x, lower, upper)
    values = natural(inside) + (x - inside)[:, None] * natural(inside, nu=1)
    return Basis(values, [str(k + 1) for k in range(values.shape[1])])
