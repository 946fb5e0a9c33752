"""Options that shorten the time to compile. They rest on private hooks of numba.

numba links a copy of each function into every caller, and optimises it again there. So the deepest
kernels would be optimised ten times. With these options, an inner function only notes what it
calls. An entry then links them all, and optimises each of them once.

The options are empty if this numba lacks a hook that they need, and plain `njit` then does the
same work.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

Options = dict[str, Any]

_LIBRARY_HOOKS = "finalize", "_finalize_final_module", "_verify_declare_only_symbols"


def _private(module: str, name: str, *hooks: str) -> Any:
    """A class of numba's, if it is there and has these hooks."""
    try:
        found = getattr(import_module(f"numba.core.{module}"), name)
    except (ImportError, AttributeError):
        return None
    return found if all(hasattr(found, hook) for hook in hooks) else None


def known_options(**options: bool) -> Options:
    """Those of these undocumented options that this numba takes."""
    return {key: x for key, x in options.items() if _private("cpu", "CPUTargetOptions", key)}


def linking_once() -> tuple[Options, Options]:
    """The options of a function that only other kernels call, and those of an entry."""
    library = _private("codegen", "JITCodeLibrary", *_LIBRARY_HOOKS)
    compiler = _private("compiler", "Compiler", "compile_extra")
    if library is None or compiler is None:
        return {}, {}

    class InnerLibrary(library):  # type: ignore[misc, valid-type]
        def finalize(self) -> None:
            """Its own machine code would never run, so the JIT engine gets only its names."""
            self.callees = self._linking_libraries
            whole = self._final_module  # type: ignore[has-type]
            self._final_module = self._declared = whole.clone()
            for function in self._declared.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"
            self._finalize_final_module()
            self._final_module = whole

        def _verify_declare_only_symbols(self) -> None:
            """What it calls is not linked yet."""

    class EntryLibrary(library):  # type: ignore[misc, valid-type]
        def finalize(self) -> None:
            direct = self._linking_libraries  # type: ignore[has-type]
            self._linking_libraries = _callers_first(direct)
            super().finalize()

    def compiling_into(kind: Any) -> Options:
        class Pipeline(compiler):  # type: ignore[misc, valid-type]
            def compile_extra(self, function: Any) -> Any:
                self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
                self.state.library.enable_object_caching()
                return super().compile_extra(function)

        return {"pipeline_class": Pipeline}

    inner = compiling_into(InnerLibrary) | known_options(no_cpython_wrapper=True)
    return inner, compiling_into(EntryLibrary)


def _callers_first(libraries: Iterable[Any]) -> list[Any]:
    """These libraries and all that they call. LLVM links a function only if it is called so far."""
    callees_first: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in callees_first:
            for callee in getattr(library, "callees", ()):
                visit(callee)
            callees_first[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(callees_first))
