"""Compiles each entry as one program, and its steps only as far as that needs.

numba optimises each function together with all that it calls, and makes machine code of that. For
a step, which Python never calls, both are wasted at every level of calls. So are many passes.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This rests on private parts of numba, so later versions take the long way.
_TESTED = numba.version_info.short <= (0, 68)
# Steps have no closures, literals, array expressions or references to release.
_NOT_FOR_STEPS = (
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
    "nopython_supported_feature_validation",
    "ir_legalization",
)


class _LinkedOnly(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """Steps stay apart. Once parsed, older llvmlite would put this on the returned value."""
        for function in module.functions:
            is_step = function.blocks and "torchgfl" in function.name
            if is_step and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """The entry that links it in does that."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Once it is final, numba asks only to set a global in its machine code."""
        if self._finalized:
            return SimpleNamespace(set_env=lambda name, environment: None)
        return self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Whole(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Steps become private, so that they lose the many arguments that they do not read."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "torchgfl" in function.name:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if _TESTED and self.state.flags.no_cpython_wrapper:
            pipeline.passes = [x for x in pipeline.passes if x[0].name() not in _NOT_FOR_STEPS]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        if _TESTED:
            library = _LinkedOnly if self.state.flags.no_cpython_wrapper else _Whole
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        with _collector_paused():
            return super().compile_extra(function)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes so many objects that Python would search all of torch's again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
