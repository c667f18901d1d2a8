"""A numba pipeline that optimises each function only inside the kernels that Python calls.

By itself numba optimises every function and emits its machine code, then copies it into each caller
and does both again. Down a sampler's call tree, that repetition is much of the first run's wait.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numba

# This leans on numba's internals, so a release that the tests have not seen gets numba's own way.
_NEWEST_TESTED = (0, 68)


def _relink(module: Any, old: tuple[str, ...], new: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name in old:
            function.linkage = new


def _tidy(module: Any, builder: Any) -> None:
    """Shorten new code just enough to be copied. The kernels that take it in will optimise it."""
    wrappers = [each for each in module.functions if each.name.startswith("_ZN7cpython")]
    steps = llvm.create_new_module_pass_manager()
    steps.add_sroa_pass()
    steps.add_simplify_cfg_pass()
    if not wrappers:
        steps.add_instruction_combine_pass()
    steps.run(module, builder)
    # What unpacks Python's arguments is often a kernel's longest part, and only calls C functions.
    for wrapper in wrappers:
        wrapper.add_function_attribute("noinline")
        wrapper.add_function_attribute("optnone")


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Spare the collector its passes over every imported module while numba makes its objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                # This files the new objects as old, where a young collection would walk them all.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def _pipeline() -> type:
    """Build the pipeline, or raise if numba lacks a part of it."""
    from numba.core import codegen, compiler, errors, targetconfig

    from skmixed._engine import passes

    for name in ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking"):
        getattr(codegen.JITCodeLibrary, name)
    # numba 0.61 drives LLVM's optimiser through an older interface.
    has_builder = hasattr(codegen.CPUCodegen, "_pass_builder")

    class Library(codegen.JITCodeLibrary):
        """One function's code, which callers get before it is optimised."""

        is_called_by_python = True

        def _optimize_functions(self, module: Any) -> None:
            if has_builder:
                module.data_layout = self._codegen._data_layout
                _tidy(module, self._codegen._pass_builder())
            else:
                super()._optimize_functions(module)

        def _optimize_final_module(self) -> None:
            module: Any = self._final_module
            self._shared_module = module.clone()
            _relink(self._shared_module, ("external",), "linkonce_odr")
            if self.is_called_by_python:
                # Private copies of the callees: a shared one would be whichever was loaded first.
                _relink(module, ("linkonce_odr",), "internal")
                if has_builder:
                    optimiser, builder = self._codegen._module_pass_manager()
                    optimiser.run(module, builder)
                else:
                    super()._optimize_final_module()
            else:
                # LLVM emits no machine code for these.
                _relink(module, ("external", "linkonce_odr"), "available_externally")

    class OptimiseOnce(compiler.Compiler):
        has_failed = False

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self.plain = lambda: compiler.Compiler(*args, **kwargs)

        @_collector_paused()
        def compile_extra(self, *args: Any, **kwargs: Any) -> Any:
            if not OptimiseOnce.has_failed:
                try:
                    self.use_library()
                    return super().compile_extra(*args, **kwargs)
                except errors.TypingError:  # A pass that was left out may be what it needs.
                    pass
                except Exception:  # If the fault is the kernel's, numba's own way meets it too.
                    OptimiseOnce.has_failed = True
            return self.plain().compile_extra(*args, **kwargs)

        def _compile_core(self) -> Any:
            if not passes.is_plain(self.state.func_id.func, self.state.flags):
                return super()._compile_core()
            # numba compiles its own functions again for each caller whose flags differ.
            flags = self.state.flags.copy()
            flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            with targetconfig.ConfigStack().enter(flags):
                return passes.run(self.state)

        def use_library(self) -> None:
            state = self.state
            state.library = Library(state.targetctx.codegen(), "skmixed")
            # Were numba to stop reading this, callers would link to code that is never emitted.
            if state.library._shared_module is not None:
                raise AttributeError("_shared_module has another meaning.")
            # A loop that is called by its address needs machine code and private callees too.
            is_inner = state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper
            state.library.is_called_by_python = not is_inner
            state.library.enable_object_caching()

    return OptimiseOnce


def pipeline_option() -> dict[str, Any]:
    """Return the option that selects the pipeline, or none if this numba may not suit it."""
    try:
        is_tested = numba.version_info.short <= _NEWEST_TESTED
        return {"pipeline_class": _pipeline()} if is_tested else {}
    except (ImportError, AttributeError, TypeError):
        return {}
