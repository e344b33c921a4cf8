"""How Numba compiles the kernels, which Python calls, and their parts, which it does not."""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):
    """Numba would optimise a part anew for each function above it. Once, in the kernel, will do."""

    def _optimize_final_module(self) -> None:
        return


class _Apart(_Part):
    def add_ir_module(self, module: Any) -> None:
        for function in (each for each in module.functions if each.blocks):
            function.attributes.add("noinline")
        super().add_ir_module(module)


def _part(library: type[_Part], **options: bool) -> Callable[[Any], Any]:
    class Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
            super().__init__(typing, target, library(target.codegen(), "part"), *others)

    def decorate(function: Any) -> Any:
        part = njit(
            error_model="numpy",
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
            pipeline_class=Compiler,
            **options,
        )(function)
        # Otherwise each constant argument, such as True, gets a copy of its own.
        template = part.get_call_template
        part.get_call_template = lambda given, named: template(
            tuple(map(types.unliteral, given)), named
        )
        return part

    return decorate


kernel = njit(cache=True, nogil=True, error_model="numpy")
allocator = _part(_Part, forceinline=True)
# The others allocate nothing, so they can do without Numba's atomic reference counts.
inlined = _part(_Part, _nrt=False, forceinline=True)
helper = _part(_Apart, _nrt=False, forceinline=False)  # or it would inherit that from a caller
