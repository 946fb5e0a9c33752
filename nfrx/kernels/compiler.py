"""How the kernels are compiled, and where they are cached."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import overload_method, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record")

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_NAMED_TUPLE, _METHODS = numba.types.BaseNamedTuple, set[str]()
_COMPILED_MODEL = "points.py", "response.py"


def _cache_folder() -> Path | None:
    """A writable folder that is named after the sources.

    numba notices a change to a function's own file only, but kernels call across files. The rules
    are no part of the name: their values are arguments, and their names are in the signatures.
    """
    here = Path(__file__).parent
    model = here.with_name("model")
    sources = [*sorted(here.glob("*.py")), *(model / name for name in _COMPILED_MODEL)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    of_user = home / "nfrx" if home.is_absolute() else None  # with no home, the ~ stays
    for base in filter(None, (numba.config.CACHE_DIR, here / "__pycache__", of_user)):
        try:
            (folder := Path(base, digest)).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


_CACHE = _cache_folder()
_HOW_OFTEN = (
    "this happens once"
    if _CACHE
    else "no folder can keep the result, so set NUMBA_CACHE_DIR, or it will happen in every run"
)


class _InnerLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The code of a function that only other kernels call.

    numba links a copy of it into each caller, so machine code of its own would never run. Making
    none halves the time to compile.
    """

    def _finalize_final_module(self) -> None:
        whole = self._final_module  # type: ignore[has-type]
        self._final_module = self._declared = whole.clone()
        for function in self._declared.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class _GlueLibrary(_InnerLibrary):
    """The code of a function that does little but call others. Its caller optimises it."""

    def _optimize_final_module(self) -> None:
        pass


def _pipeline(library: type[_InnerLibrary]) -> dict[str, Any]:
    """The options that compile a function into such a library."""

    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return _OPTIONS | {"pipeline_class": Pipeline, "no_cpython_wrapper": True}


_INNER, _GLUE = _pipeline(_InnerLibrary), _pipeline(_GlueLibrary)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**_INNER)(function))


def leaf(function: Function) -> Function:
    """Compile a kernel that makes no array, and so need not count references to any."""
    return cast(Function, numba.njit(_nrt=False, **_INNER)(function))


def entry(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, and cache it on disk. It lets other threads run."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    try:
        return cast(
            Function, numba.njit(cache=bool(_CACHE), nogil=True, **_OPTIONS | options)(function)
        )
    finally:
        numba.config.CACHE_DIR = previous


def exact_entry(function: Function) -> Function:
    """As `entry`, with no reordering, so that it rounds alike whether Python or a kernel calls."""
    return entry(function, fastmath=False)


def generic(function: Function) -> Function:
    """Leave a function as Python, and compile it for each type that a kernel calls it with."""
    return cast(Function, register_jitable(**_GLUE)(function))


def inlined(function: Function) -> Function:
    """As `generic`, for a short function: each level of calls costs time to compile."""
    return cast(Function, register_jitable(inline="always", **_GLUE)(function))


def with_methods(record: type[Record]) -> type[Record]:
    """Let kernels call the methods of a named tuple."""
    for name, method in vars(record).items():
        if callable(method) and not name.startswith("_") and name not in _METHODS:
            _METHODS.add(name)
            offer = overload_method(_NAMED_TUPLE, name, strict=False, jit_options=_INNER)
            offer(wraps(method)(lambda self, *_, name=name: vars(self.instance_class).get(name)))
    return record


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait while something has to be compiled, and says how far it has got."""

    def __init__(self) -> None:
        self._depth, self._explained = 0, False

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"]
        if function.__module__.startswith(__package__) and not self._depth:
            say = logging.getLogger("nfrx").warning
            if not self._explained:
                say(f"compiling for this machine, which takes about a minute; {_HOW_OFTEN}")
            self._explained = True
            say(f"  compiling {function.__name__.replace('_', ' ')}")
        self._depth += 1

    def on_end(self, compiling: Any) -> None:
        self._depth -= 1


event.register("numba:compile", _Announcer())
