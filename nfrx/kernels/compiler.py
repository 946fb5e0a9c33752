"""How the kernels are compiled, and where they are cached."""

import _signal as signal  # type: ignore[import-not-found]  # its wrapper costs 20 µs a call
import gc
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from functools import update_wrapper, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload_method, register_jitable, typeof_impl

from nfrx.kernels.shortcuts import known_options, linking_once

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record")

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    **known_options(no_cfunc_wrapper=True),
}
_INNER, _ENTRY = (_OPTIONS | own for own in linking_once())
_LEAF = _INNER | known_options(_nrt=False)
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


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**_INNER)(function))


def leaf(function: Function) -> Function:
    """Compile a kernel that makes no array, and so need not count references to any."""
    return cast(Function, numba.njit(**_LEAF)(function))


class _Entry:
    """A compiled function that holds Ctrl-C back until it has returned.

    numba runs Python code to build a result, and crashes if that code is interrupted. Compiling is
    safe to interrupt, and takes too long to wait for.
    """

    def __init__(self, compiled: Callable[..., Any]) -> None:
        self.compiled = compiled

    def __call__(self, *arguments: Any) -> Any:
        is_main = threading.current_thread() is threading.main_thread()  # only it gets signals
        if not (is_main and callable(usual := signal.getsignal(signal.SIGINT))):
            return self.compiled(*arguments)
        held: list[Any] = []

        def hold(*interrupt: Any) -> None:
            if _ANNOUNCER.depth:
                usual(*interrupt)
            else:
                held[:] = interrupt

        signal.signal(signal.SIGINT, hold)
        try:
            return self.compiled(*arguments)
        finally:
            signal.signal(signal.SIGINT, usual)
            if held:
                usual(*held)


@typeof_impl.register(_Entry)  # type: ignore[untyped-decorator]
def _type_of_entry(function: _Entry, context: Any) -> Any:
    """Other kernels call the compiled function itself."""
    return typeof_impl(function.compiled, context)


def entry(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, and cache it on disk. It lets other threads run."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    try:
        compiled = numba.njit(cache=bool(_CACHE), nogil=True, **_ENTRY | options)(function)
    finally:
        numba.config.CACHE_DIR = previous
    return cast(Function, update_wrapper(_Entry(compiled), function))


def exact_entry(function: Function) -> Function:
    """As `entry`, with no reordering, so that it rounds alike whether Python or a kernel calls."""
    return entry(function, fastmath=False)


def generic(function: Function) -> Function:
    """Leave a function as Python, and compile it for each type that a kernel calls it with."""
    return cast(Function, register_jitable(**_INNER)(function))


def inlined(function: Function) -> Function:
    """As `generic`, for a short function: each level of calls costs time to compile."""
    return cast(Function, register_jitable(inline="always", **_INNER)(function))


def with_methods(record: type[Record]) -> type[Record]:
    """Let kernels call the methods of a named tuple."""
    for name, method in vars(record).items():
        if callable(method) and not name.startswith("_") and name not in _METHODS:
            _METHODS.add(name)
            offer = overload_method(_NAMED_TUPLE, name, strict=False, jit_options=_INNER)
            offer(wraps(method)(lambda self, *_, name=name: vars(self.instance_class).get(name)))
    return record


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait while something has to be compiled, and says how far it has got.

    It also rests the garbage collector meanwhile, which would take an eighth of the time.
    """

    def __init__(self) -> None:
        self.depth, self._explained, self._rests = 0, False, False

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"]
        if str(function.__module__).startswith(__package__) and not self.depth:
            say = logging.getLogger("nfrx").warning
            if not self._explained:
                say(f"compiling for this machine, which takes about a minute; {_HOW_OFTEN}")
            self._explained, self._rests = True, gc.isenabled()
            gc.disable()
            say(f"  compiling {function.__name__.replace('_', ' ')}")
        self.depth += 1

    def on_end(self, compiling: Any) -> None:
        self.depth -= 1
        if self._rests and not self.depth:
            self._rests = False
            gc.enable()


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)
