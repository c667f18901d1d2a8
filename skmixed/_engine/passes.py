"""The few of numba's passes that a function of plain loops needs."""

import inspect
from types import CodeType
from typing import Any

from numba.core import analysis, ir_utils, rewrites, ssa, typed_passes, types, untyped_passes

from skmixed._engine.generators import find_draw
from skmixed._engine.lowering import Lower, is_direct

_REMEMBERED = {"resolve_setitem", "resolve_static_getitem", "resolve_static_setitem"}
_ANSWERS: dict[Any, Any] = {}


def is_plain(function: Any, flags: Any) -> bool:
    """Tell whether a function does without closures, generators, handlers and reference counts."""
    code = function.__code__
    return not (
        flags.nrt
        or flags.debuginfo
        or code.co_exceptiontable
        or inspect.isgeneratorfunction(function)
        or any(isinstance(each, CodeType) for each in code.co_consts)
    )


class _Typing:
    """numba's typing context with a memory: it would search its templates for every `i + 1`."""

    def __init__(self, context: Any) -> None:
        self.context = context

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.context, name)
        if name not in _REMEMBERED:
            return method
        return lambda *args, **named: _remember(method, args, named)

    def resolve_function_type(self, function: Any, args: Any, named: Any) -> Any:
        callee = getattr(function, "typing_key", None)
        if not named and is_direct(callee, args):
            kinds = [types.unliteral(each) for each in args]
            return (types.int64 if callee is int else kinds[0])(*kinds)
        if not named and find_draw(self.context, function, args):
            return types.float64(*args)
        if named or isinstance(function, types.Dispatcher):
            return self.context.resolve_function_type(function, args, named)
        return _remember(_resolve_call, (self.context, function, *args), {})


def _resolve_call(context: Any, function: Any, *args: Any) -> Any:
    return context.resolve_function_type(function, args, {})


def _remember(method: Any, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
    key = method, args, *named.items()
    try:
        return _ANSWERS[key]
    except KeyError:
        return _ANSWERS.setdefault(key, method(*args, **named))
    except TypeError:  # A slice has no hash.
        return method(*args, **named)


class _Lowering(typed_passes.NativeLowering):
    lowering_class = Lower


def _rewrite(state: Any) -> None:
    """Mark constant indices and the like. numba would also find each variable's lifetime."""
    blocks = state.func_ir.blocks
    for kind in rewrites.rewrite_registry.rewrites["before-inference"]:
        rewrite = kind(state)
        for label in blocks:
            while rewrite.match(state.func_ir, blocks[label], None, None):
                blocks[label] = rewrite.apply()


def run(state: Any) -> Any:
    """Compile a plain function from its bytecode, and return numba's result."""
    untyped_passes.TranslateByteCode().run_pass(state)
    untyped_passes.FixupArgs().run_pass(state)
    analysis.rewrite_semantic_constants(state.func_ir, state.args)
    analysis.dead_branch_prune(state.func_ir, state.args)
    _rewrite(state)
    code = state.func_ir = ssa.reconstruct_ssa(state.func_ir)
    code._definitions = ir_utils.build_definitions(code.blocks)
    analysis.dead_branch_prune(code, state.args)

    context, state.typingctx = state.typingctx, _Typing(state.typingctx)
    typed_passes.NopythonTypeInference().run_pass(state)
    state.typingctx = context
    typed_passes.PreLowerStripPhis()._strip_phi_nodes(code)
    code._definitions = ir_utils.build_definitions(code.blocks)

    _Lowering().run_pass(state)
    typed_passes.NoPythonBackend().run_pass(state)
    return state.cr
