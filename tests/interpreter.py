"""Two repairs to Triton's interpreter, for the tests and for `scripts/gpu_check --cpu`. Neither changes a result."""

from dataclasses import replace
from functools import cache


@cache
def mend_interpreter():
    """Make the interpreter about twice as fast, and let that of Triton 3.6 or older run a loop under NumPy 2.4."""
    from triton.runtime import interpreter

    patch_tensor = interpreter._patch_lang_tensor
    launch, call = interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__
    patched_modules = set()

    def patch_tensor_index(tensor, *scope):
        patch_tensor(tensor, *scope)
        tensor.__index__ = lambda self: int(self.handle.data.item())  # NumPy's `int` now refuses an array [1]

    def launch_afresh(self, *arguments, **named):
        patched_modules.clear()
        return launch(self, *arguments, **named)

    def call_with_one_patch(self, *arguments, **named):
        """Triton patches its whole language again at each call of a device function. Once in a launch is enough."""
        if self.fn.__module__ in patched_modules:
            return self.rewrite()(*arguments, **named)
        patched_modules.add(self.fn.__module__)
        return call(self, *arguments, **named)

    interpreter._patch_lang_tensor = patch_tensor_index
    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call_with_one_patch
    # It would compute an overflow test for each integer operation, and then drop the test outside debug mode.
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
