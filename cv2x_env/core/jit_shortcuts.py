"""A quicker way through Numba's compiler, which rests on private parts of it.

Numba optimises each function and makes machine code for it, and does both again inside each of its
callers. Here that is done once, for the whole kernel, which shortens the wait.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.functions import BaseFunction

# The first pass fuses arithmetic on whole arrays, and the second frees memory. Kernels allocate no
# memory, so they need neither.
_NEEDLESS_PASSES = ("nopython_rewrites", "ir_legalization")


class _KernelCode(JITCodeLibrary):
    """A kernel's code, with that of all the helpers that it calls."""

    def _optimize_functions(self, _module: object) -> None:
        """Leave each function as it is until all are linked."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # This lets LLVM drop a helper's unused arguments.
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_unrolling = False  # It takes long, and makes no step quicker.
        passes = llvm.create_pass_builder(self.codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


class _HelperCode(_KernelCode):
    """A helper's code, which stays as it is until a caller links it."""

    # Numba would write the address of the function's globals into its machine code.
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        """Do nothing, since the calling kernel optimises this code together with its own."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Cache the types of calls such as `float32 + int64`, which Numba finds anew at each use."""
    remembered = functools.cache(lambda *call: resolve(*call, {}))
    return lambda function, context, arguments, keywords: (
        resolve(function, context, arguments, keywords)
        if keywords
        else remembered(function, context, tuple(arguments))
    )


class QuickCompiler(Compiler):
    """Numba's compiler, with the shortcuts above."""

    def compile_extra(self, function: Any) -> Any:
        if self.state.flags.no_cpython_wrapper:
            return super().compile_extra(function)
        # Numba compiles under a lock, so this reaches nothing but the kernel and what it calls.
        resolve = BaseFunction.get_call_type
        BaseFunction.get_call_type = _remembering(resolve)  # type: ignore[method-assign]
        try:
            return super().compile_extra(function)
        finally:
            BaseFunction.get_call_type = resolve  # type: ignore[method-assign]

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = _HelperCode if state.flags.no_cpython_wrapper else _KernelCode
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _NEEDLESS_PASSES]
        return [pipeline]
