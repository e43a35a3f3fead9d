"""Numba's compiler, without the work that kernels do not need.

Numba makes machine code of every function that it meets, with all that the function calls. A
kernel's helpers nest five deep, and would be optimised and assembled at each level. Here a helper
is only translated, and a kernel is optimised once, whole. The passes for arrays, closures and
exceptions are left out too.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding as llvm
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,  # for constant indices into tuples
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Library(JITCodeLibrary):
    """Were Numba to rename these methods, compiling would only be slower."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                builder = self._builder()
                builder.getFunctionPassManager().run(function, builder)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if (
                function.linkage == llvm.Linkage.linkonce_odr
            ):  # a helper, which is dropped once inlined
                function.linkage = llvm.Linkage.internal
        builder = self._builder()
        builder.getModulePassManager().run(self._final_module, builder)

    def _builder(self) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = False  # the lanes are vectors
        return llvm.create_pass_builder(self._codegen._tm, tuning)


class _Helper(_Library):
    """It is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Kernel(compiler.CompilerBase):
    """A `pipeline_class`."""

    def define_pipelines(self) -> list[PassManager]:
        state, passes = self.state, PassManager("kernel")
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]


def typed(function: Any, rule: Callable[..., Any]) -> None:
    """Tell Numba that `rule` gives the signature of `function`, or None where it has none."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
            return rule(*args)

    infer_global(function, types.Function(Template))


def _helper(function: _Function, inlined: bool) -> _Function:
    @functools.cache
    def translated(*kinds: types.Type) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.forceinline = "numpy", inlined
        library = _Helper(target.codegen(), function.__qualname__)
        pipeline = Kernel(cpu_target.typing_context, target, library, kinds, None, flags, {})
        return pipeline.compile_extra(function)

    typed(function, lambda *kinds: translated(*map(types.unliteral, kinds)).signature)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        helper = translated(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal_no_propagate(builder, helper.fndesc, signature, args)[1]

    return function


def inline(function: _Function) -> _Function:
    """A helper of kernels. It takes no keywords, and an exception in it is lost."""
    return _helper(function, inlined=True)


def outline(function: _Function) -> _Function:
    """The same, where LLVM may decide whether to inline it."""
    return _helper(function, inlined=False)
