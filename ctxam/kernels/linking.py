"""Numba compilers that generate machine code only for whole kernels, and not for the helpers that they call.

By itself, numba optimises each function and generates its machine code, and then does both again inside every caller.
The decoder's search reaches the code that scores mixtures through six nested calls, so that code would be compiled
again for each of those callers. The classes here override private methods of numba, and have been tested with its
versions 0.61 and 0.68.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    """Numba's code library (LLVM module) for a kernel that is called from Python."""

    def _optimize_final_module(self) -> None:
        # Numba passes every field of every array as an argument. LLVM removes unused arguments only from functions with
        # internal linkage.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


class _StepLibrary(_KernelLibrary):
    """The LLVM module of a function that only kernels call. The module is kept for linking, and never runs itself."""

    def _optimize_final_module(self) -> None:
        """Leave the optimising to each kernel that links this module."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes the copy that the kernels link
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM generates no machine code for this linkage
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """Numba's compiler for a kernel that Python calls and that allocates no arrays."""

    library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        """Compile `function` into a library of the class `library_class`, in place of numba's own."""
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class StepCompiler(KernelCompiler):
    """Numba's compiler for a function that only kernels call."""

    library_class = _StepLibrary
