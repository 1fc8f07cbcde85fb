"""Numba's compiler, changed to link and optimise a kernel once, as a whole. That about halves the time.

By default every function is optimised and turned into machine code by itself, and again with each of its callers. This
file leans on Numba's internals, so `compiler.py` uses it only with the releases that it was tested with.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Inner(_Unoptimised):
    """It only notes what it calls."""

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Unoptimised):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        called = list(dict.fromkeys(self._linking_libraries))
        for library in (x for x in called if isinstance(x, _Inner)):
            self._final_module.link_in(library._final_module, preserve=True)
            called += [x for x in dict.fromkeys(library._linking_libraries) if x not in called]
        self._linking_libraries = [x for x in called if not isinstance(x, _Inner)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        # Only the kernel is called from outside, so the other functions' unused arguments and copies can go.
        for function in self._final_module.functions:
            if not function.is_declaration and self.name not in function.name:
                function.linkage = "internal"
        # The loops are short, and those that matter are in lanes already.
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class InnerCompiler(Compiler):
    """For a function that only other compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library, state.flags.no_compile = _Inner(state.targetctx.codegen(), function.__qualname__), True
        # The entry point is never called. It is a key, and must be some built-in function of its own.
        result = super().compile_extra(function)._replace(entry_point=object().__dir__)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
