"""This is numba's compiler, less the steps that kernels do not need. Those take a quarter of its time.

A function that only kernels call is compiled to LLVM's code, but no further. Each kernel gets a copy of that
code, optimizes the whole, and makes machine code of it.
"""

from collections.abc import Callable
from typing import Any

from numba import _dynfunc
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Kernels have no `with`, no inner functions, no comprehensions and no arithmetic on whole arrays.
_UNUSED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    typed_passes.NopythonRewrites,
    # These are for inline="always". Kernels leave inlining to LLVM, which is much faster at it.
    untyped_passes.InlineInlinables,
    typed_passes.InlineOverloads,
)


class KernelCompiler(Compiler):  # type: ignore[misc]
    """This compiles a function that Python calls."""

    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [(each, title) for each, title in pipeline.passes if each not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


class PartCompiler(KernelCompiler):
    """This compiles a function that only kernels call, up to LLVM's code."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context, flags = self.state.targetctx, self.state.flags
        kind = _InlinedLibrary if flags.forceinline else _LinkedLibrary
        library = self.state.library = kind(context.codegen(), function.__qualname__)
        flags.no_compile = True
        result = super().compile_extra(function)
        library.finalize()
        # numba looks a function up by its entry point, so it needs one, though with no address.
        name, module = function.__name__, result.fndesc.lookup_module()
        entry_point = _dynfunc.make_function(module, name, "", 0, result.environment, (library,))
        context.insert_user_function(entry_point, result.fndesc, [library])
        return result._replace(entry_point=entry_point)


class _LinkedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """This library is linked into others, and is never handed to the execution engine."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InlinedLibrary(_LinkedLibrary):
    """This library's function is copied into its callers, so it is optimized only there."""

    def _optimize_final_module(self) -> None:
        pass
