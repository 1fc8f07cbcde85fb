"""Numba's compiler, changed to optimise a kernel once, as a whole. That halves the time it takes.

By default every function is optimised and turned into machine code by itself, and again with each of its callers. This
file leans on Numba's internals, which is why the package names the versions that it was tested with.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass


class _OnlyLinked(_Unoptimised):
    def _finalize_final_module(self) -> None:
        self._finalized = True


class _OptimisedOnce(_Unoptimised):
    def _optimize_final_module(self) -> None:
        # The loops are short, and those that matter are in lanes already.
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class InnerCompiler(Compiler):
    """For a function that only other compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library, state.flags.no_compile = _OnlyLinked(state.targetctx.codegen(), function.__qualname__), True
        # The entry point is never called. It is a key, and must be some built-in function of its own.
        result = super().compile_extra(function)._replace(entry_point=object().__dir__)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
