"""How Numba compiles the kernels, which Python calls, and their parts, which it does not.

Left to itself, Numba optimises a part anew for each function above it, which takes minutes for the
nonlinear filter. Here that is done once, in the kernel.
"""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core import codegen, compiler

_OURS = f"_ZN{len('dtwin_pde')}dtwin_pde"  # how the names of this package's functions begin


class _Part(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        return


class _Apart(_Part):
    def add_ir_module(self, module: Any) -> None:
        for function in (each for each in module.functions if each.blocks):
            function.attributes.add("noinline")
        super().add_ir_module(module)


class _Kernel(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # Or the linker would prefer the copies of the parts that were never optimised.
        for function in self._final_module.functions:
            if function.name.startswith(_OURS) and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()


def _pipeline(kind: type[codegen.JITCodeLibrary]) -> type[compiler.Compiler]:
    class Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
            library = kind(target.codegen(), kind.__name__)
            library.enable_object_caching()
            super().__init__(typing, target, library, *others)

    return Compiler


def _part(kind: type[_Part], **options: bool) -> Callable[[Any], Any]:
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

    def decorate(function: Any) -> Any:
        part = njit(error_model="numpy", pipeline_class=_pipeline(kind), **options)(function)
        # Otherwise each constant argument, such as True, gets a copy of its own.
        template = part.get_call_template
        part.get_call_template = lambda given, named: template(
            tuple(map(types.unliteral, given)), named
        )
        return part

    return decorate


kernel = njit(cache=True, nogil=True, error_model="numpy", pipeline_class=_pipeline(_Kernel))
allocator = _part(_Part, forceinline=True)
# The others allocate nothing, so they can do without Numba's atomic reference counts.
inlined = _part(_Part, _nrt=False, forceinline=True)
helper = _part(_Apart, _nrt=False, forceinline=False)  # or it would inherit that from a caller
