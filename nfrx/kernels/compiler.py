"""How the kernels are compiled, and where they are cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_HERE = Path(__file__).parent
# numba notices a change to a function's own file only, but kernels call across files.
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py"))))
_CACHE = Path(numba.config.CACHE_DIR or _HERE / "__pycache__") / _DIGEST.hexdigest()[:12]

# Reordering lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return kernel(function)
    finally:
        numba.config.CACHE_DIR = previous


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when something has to be compiled."""

    done = False

    def on_start(self, compiling: Any) -> None:
        if not self.done and compiling.data["dispatcher"].__module__.startswith(__package__):
            self.done = True
            text = "compiling for this machine; this happens once, and can take a minute"
            logging.getLogger("nfrx").warning(text)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
