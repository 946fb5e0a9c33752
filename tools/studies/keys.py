"""The key under which a point's trials are kept, which changes with anything behind them."""

import hashlib
import inspect
import os
import pickle
import re
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from nfrx.errors import InputError
from nfrx.stream.graphs.registry import imported
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.studies.code import file_digest, is_library, own_code, users_code
from nfrx.tools.studies.study import Point


def point_key(point: Point, *details: object) -> str:
    """What a point's figures depend on: its settings, its files, and the code that it runs."""
    scenario, method, spell = point.scenario, point.method, _Speller()
    files = []
    if scenario.measurement:  # a recording's samples lie beside the file that is named
        files = list(Flowgraph.load("capture", scenario.measurement.settings).check().files)
    receiver = vars(method) | {"name": "" if isinstance(method.estimator, str) else method.name}
    text = spell((own_code(), vars(scenario), files, receiver, details))
    text += users_code(spell.homes) if spell.homes else ""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


class _Speller:
    """A value in full. A file stands for its contents, and a user's code for all that it names."""

    def __init__(self) -> None:
        self.homes: set[str] = set()  # the packages of the user's code that it has met
        self._seen: list[object] = []

    def __call__(self, value: Any) -> str:
        if isinstance(value, str | os.PathLike):
            return f"{value!r} {self._named(str(value))}"
        if isinstance(value, int | float | complex | None) or inspect.ismodule(value):
            return repr(value)
        if any(value is earlier for earlier in self._seen):
            return "…"
        if isinstance(value, Mapping):
            value = sorted(value.items(), key=lambda item: str(item[0]))
        if isinstance(value, list | tuple):
            return f"({', '.join(map(self, value))})"
        self._seen.append(value)
        if isinstance(value, partial):
            return self((value.func, value.args, value.keywords))
        if inspect.ismethod(value):
            return self((value.__func__, value.__self__))
        try:
            if inspect.isclass(value) or inspect.isroutine(value):
                return self._code(value)
            if not is_library(type(value).__module__):
                return self((type(value), vars(value)))
            return hashlib.sha256(pickle.dumps(value)).hexdigest()
        except Exception:  # what can be neither read nor stored cannot be known again
            return secrets.token_hex()

    def _named(self, text: str) -> str:
        if re.fullmatch(r"[\w.]+:[\w.]+", text):
            with suppress(InputError):
                return self(imported(text, "code"))
        path = os.path.expanduser(text)
        return file_digest(Path(path)) if os.path.isfile(path) else ""

    def _code(self, code: Any) -> str:
        """Its source, and whatever a word or a string of that source stands for now."""
        home, name = str(code.__module__).partition(".")[0], str(code.__qualname__)
        if home == "nfrx" or (self.homes and home not in self.homes and is_library(home)):
            return name
        self.homes.add(home)
        source = inspect.getsource(code)
        words = set(re.findall(r"\w+", source))
        spaces = [vars(sys.modules[code.__module__]), vars(code)]
        modules = [x for key, x in spaces[0].items() if key in words and inspect.ismodule(x)]
        spaces += [vars(module) for module in modules if not is_library(module.__name__)]
        named = [space[word] for word in sorted(words) for space in spaces if word in space]
        held = [cell.cell_contents for cell in getattr(code, "__closure__", None) or ()]
        strings = [text for _, text in re.findall(r"([\"'])(.+?)\1", source)]
        return name + source + self((named, held, getattr(code, "__defaults__", None), strings))
