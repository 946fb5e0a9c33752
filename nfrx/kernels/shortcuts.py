"""Options that halve the time to compile. They rest on private hooks of numba.

Each is empty if this numba lacks a hook that it needs, and plain `njit` then does the same work.
"""

from importlib import import_module
from typing import Any

_LIBRARY_HOOKS = "_finalize_final_module", "_optimize_final_module"


def _private(module: str, name: str, *hooks: str) -> Any:
    """A class of numba's, if it is there and has these hooks."""
    try:
        found = getattr(import_module(f"numba.core.{module}"), name)
    except (ImportError, AttributeError):
        return None
    return found if all(hasattr(found, hook) for hook in hooks) else None


def known_options(**options: bool) -> dict[str, Any]:
    """Those of these undocumented options that this numba takes."""
    return {key: x for key, x in options.items() if _private("cpu", "CPUTargetOptions", key)}


def inner_options(is_glue: bool) -> dict[str, Any]:
    """For a function that only other kernels call.

    numba links a copy of it into each caller, so machine code of its own would never run, and none
    is made. Glue does little but call others, so it is also left to its caller to optimise.
    """
    library = _private("codegen", "JITCodeLibrary", *_LIBRARY_HOOKS)
    compiler = _private("compiler", "Compiler", "compile_extra")
    if library is None or compiler is None:
        return {}

    class InnerLibrary(library):  # type: ignore[misc, valid-type]
        def _finalize_final_module(self) -> None:
            whole = self._final_module  # type: ignore[has-type]
            self._final_module = self._declared = whole.clone()
            for function in self._declared.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"
            super()._finalize_final_module()
            self._final_module = whole

        def _optimize_final_module(self) -> None:
            if not is_glue:
                super()._optimize_final_module()

    class Pipeline(compiler):  # type: ignore[misc, valid-type]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = InnerLibrary(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return {"pipeline_class": Pipeline} | known_options(no_cpython_wrapper=True)
