"""The decorators that compile kernels.

Kernels run without numba's reference counting, which makes them quicker to compile and to call.
So they cannot allocate or return an array: callers pass in every workspace.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numba.extending

from skmixed._engine.cache import keep_on_disk
from skmixed._engine.interpreted import interpreted
from skmixed._engine.interrupts import shielded
from skmixed._engine.linking import pipeline_option

R = TypeVar("R")

IS_COMPILED = not numba.config.DISABLE_JIT
# Finding a kernel's compiled entry costs about as much as this many calls would save by it.
_CALLS_BEFORE_LOOKUP = 30


def _if_known(**options: Any) -> dict[str, Any]:
    """Keep those of numba's private options that it has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    **_if_known(no_cfunc_wrapper=True, _nrt=False),
    **pipeline_option(),
}


def kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if not IS_COMPILED:
        return interpreted(function)
    compiled = numba.njit(**_OPTIONS)(function)
    keep_on_disk(compiled, function)
    return shielded(compiled) if "rng" in function.__annotations__ else compiled


def repeated(function: Callable[..., R]) -> Callable[..., R]:
    """Return a kernel for many short calls with the first one's types.

    numba would work out the types of its nested arguments anew at each call.
    """
    direct: list[Callable[..., R]] = []
    calls = itertools.count()

    def call(*args: Any) -> R:
        if direct:
            return direct[0](*args)
        result, found = function(*args), function
        if next(calls) < _CALLS_BEFORE_LOOKUP:
            return result
        with contextlib.suppress(AttributeError, KeyError):
            own: Any = function if hasattr(function, "get_overload") else function.__wrapped__  # type: ignore[attr-defined]
            entry = own.get_overload(tuple(map(numba.typeof, args)))
            found = shielded(entry, is_compiled=True)
        direct.append(found)
        return result

    return call


def inner(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function that only other kernels call. Calling it from Python would crash."""
    if not IS_COMPILED:
        return interpreted(function)
    return numba.njit(**_if_known(no_cpython_wrapper=True), **_OPTIONS)(function)


def as_inner(function: Callable[..., R]) -> Callable[..., R]:
    """Return a kernel's twin for other kernels to call, which gets no machine code of its own."""
    return inner(function.py_func) if hasattr(function, "py_func") else function


def scalar(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a small function of numbers into its callers, keeping its order of operations."""
    if not IS_COMPILED:
        return interpreted(function)
    options = _OPTIONS | {"fastmath": {"contract"}}
    return numba.njit(**_if_known(forceinline=True), **options)(function)


def intrinsic(plain: Callable[..., Any]) -> Callable[[Any], Any]:
    """Make an intrinsic of numba's, for which `plain` stands in when nothing is compiled."""
    return numba.extending.intrinsic if IS_COMPILED else lambda definition: plain


def by_address(function: Callable[..., Any], signature: Any, *, keep: bool) -> Any:
    """Compile a function with a C signature now, keeping its order of operations.

    Kernels can call the result's `address`. With `keep` it is cached on disk, under its name.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, **_if_known(_nrt=False)}
    if keep:
        with contextlib.suppress(ImportError, TypeError, AttributeError):
            from numba.core.ccallback import CFunc

            types = signature.args, signature.return_type
            compiled = CFunc(function, types, locals={}, options=options, **pipeline_option())
            keep_on_disk(compiled, function)
            compiled.compile()
            return compiled
    return numba.cfunc(signature, **options, **pipeline_option())(function)
