"""The key under which a point's trials are kept, which changes with anything behind them."""

import dis
import hashlib
import inspect
import os
import secrets
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from textwrap import dedent
from types import CodeType
from typing import Any

import numpy as np

import nfrx.blocks
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.studies.study import Point


def point_key(point: Point, *details: object) -> str:
    """What a point's figures depend on: its settings, its files, and the code that it runs."""
    scenario, method = point.scenario, point.method
    files = [scenario.channels] if scenario.channels else []
    if scenario.measurement:
        graph = Flowgraph.load("capture", scenario.measurement.settings).check()
        files += [
            *map(str, graph.files),
            scenario.measurement.truth,
            *map(str, scenario.measurement.settings.values()),
        ]
    stamps = [
        (stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, filter(os.path.isfile, files))
    ]
    receiver = vars(method) | {"name": "" if isinstance(method.estimator, str) else method.name}
    content = _own_code(), vars(scenario), stamps, receiver, details
    return hashlib.sha256(_spelled(content).encode()).hexdigest()[:24]


def _spelled(value: object) -> str:
    """A value in full, with arrays by their contents and code by its source."""
    if isinstance(value, np.ndarray):
        return f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, partial):
        return _spelled((value.func, value.args, value.keywords))
    if isinstance(value, Mapping):
        return _spelled(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_spelled, value))})"
    if not callable(value):
        return repr(value)
    code: Any = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
    held = [
        cell.cell_contents
        for cell in getattr(code, "__closure__", None) or ()
        if not callable(cell.cell_contents)
    ]
    state = held, getattr(code, "__defaults__", None), {} if code is value else vars(value)
    text = f"{code.__qualname__} {_spelled(state)}"
    try:
        return text + _source_of(code, set())
    except (OSError, TypeError, SyntaxError):
        return text + secrets.token_hex()  # code with no source cannot be known again


def _source_of(code: Any, seen: set[str]) -> str:
    """With all that it uses of its module. The rest may change, as a script's study does."""
    source, module = inspect.getsource(code), inspect.getmodule(code)
    if inspect.isfunction(code) and code.__name__ == "<lambda>":
        used = _globals_in(code.__code__)
    else:
        used = _globals_in(compile(dedent(source), "", "exec"))
    for name in sorted({*used} - seen - {code.__name__, "__name__"}):
        seen.add(name)
        if (value := getattr(module, name, None)) is None or inspect.ismodule(value):
            continue
        if not (inspect.isclass(value) or inspect.isroutine(value)):
            source += repr(value) if callable(value) else _spelled(value)
        elif inspect.getmodule(value) is module:
            source += _source_of(value, seen)
    return source


def _globals_in(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield step.argval
    for inner in code.co_consts:
        yield from _globals_in(inner) if isinstance(inner, CodeType) else ()


@cache
def _own_code() -> str:
    folders = [*nfrx.__path__, *nfrx.blocks.__path__, os.path.dirname(__file__)]
    sources = sorted(
        {path.read_bytes() for folder in folders for path in Path(folder).rglob("*.py")}
    )
    return hashlib.sha256(b"".join(sources)).hexdigest()
