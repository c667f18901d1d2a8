"""Kernels as plain Python, for `NUMBA_DISABLE_JIT=1`.

Compiled code gives infinity or NaN where Python raises, as in log(0) or 1 / 0, and the samplers
rely on that. NumPy's numbers do the same, so a kernel runs with those in place of Python's.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _number(value: Any) -> Any:
    return np.float64(value) if type(value) is float else value


def _math(name: str) -> Any:
    if name in ("lgamma", "gamma", "erf", "erfc"):
        return getattr(special, name.replace("lgamma", "gammaln"))
    if name in ("floor", "ceil", "trunc"):
        return lambda x: _whole(getattr(np, name)(x))
    return _number(getattr(np, name, getattr(math, name)))


def _whole(value: Any) -> int:
    return int(value) if math.isfinite(value) else -(2**63)


_MATH = types.SimpleNamespace(**{name: _math(name) for name in dir(math) if name[0] != "_"})
# Unsigned counters only help the compiler, and in NumPy they turn sums into floats.
_STAND_INS = {id(math): _MATH, id(np.uint64): int}


def interpreted(function: Any) -> Callable[..., Any]:
    """Return a function that computes what the compiled one would, to rounding."""

    # As numba does, read the globals at the first call, when the callees exist.
    @functools.cache
    def lenient() -> Callable[..., Any]:
        code = function.__code__
        code = code.replace(co_consts=tuple(map(_number, code.co_consts)))
        names: dict[str, Any] = {
            name: _STAND_INS.get(id(value), _number(value))
            for name, value in function.__globals__.items()
        }
        names |= {"int": _whole, "float": np.float64, "range": lambda *ends: range(*map(int, ends))}
        return types.FunctionType(code, names, None, function.__defaults__, function.__closure__)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            return lenient()(*map(_number, args), **options)

    return call
