"""A Generator's single draws, from numba's own code but by the kernels' quicker pipeline."""

import functools
from types import FunctionType
from typing import Any

import numba.extending
from llvmlite import ir as llvm
from numba.core import cgutils, types

# Each method's number of arguments.
_METHODS = {"random": 0, "standard_normal": 0, "standard_exponential": 0, "standard_gamma": 1}


def _bits(name: str, kind: Any) -> Any:
    """Make the intrinsic that calls one of a bit generator's C functions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
        state = source.state
        function = llvm.FunctionType(context.get_value_type(kind), [state.type])
        address = builder.inttoptr(getattr(source, f"fnptr_{name}"), function.as_pointer())
        return builder.call(address, [state])

    return numba.extending.intrinsic(lambda typing, source: (kind(source), generate))


@functools.cache
def _twin(function: Any) -> Any:
    """Return a function of numba's distributions for kernels to call, and so with its callees."""
    from skmixed._engine.jit import inner

    name, space = function.__name__, dict(function.__globals__)
    if name in ("next_double", "next_uint64"):
        return _bits(name, types.float64 if name == "next_double" else types.uint64)
    for used in function.__code__.co_names:
        if isinstance(space.get(used), FunctionType):
            space[used] = _twin(space[used])
    twin: Any = inner(FunctionType(function.__code__, space))
    # Normal draws fill long vectors, and a call would make each half as dear again.
    twin.targetoptions["forceinline"] = name == "random_standard_normal"
    return twin


def find_draw(context: Any, method: Any, arguments: Any) -> tuple[Any, Any] | None:
    """Return the function behind a call and its signature, if the call is for a single draw.

    The function's first argument is the bit generator.
    """
    if not isinstance(getattr(method, "this", None), types.NumPyRandomGeneratorType):
        return None
    name = method.typing_key[1]
    if _METHODS.get(name) != len(arguments) or any(each != types.float64 for each in arguments):
        return None
    from numba.np.random import distributions

    twin = _twin(getattr(distributions, "next_double" if name == "random" else f"random_{name}"))
    context.refresh()  # To learn of a new intrinsic.
    function = context.resolve_value_type(twin)
    source = context.resolve_getattr(method.this, "bit_generator")
    return function, context.resolve_function_type(function, (source, *arguments), {})
