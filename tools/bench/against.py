"""This nfrx beside another, turn about, so that a change in the machine's speed falls on both."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nfrx.errors import InputError, RunError
from nfrx.stream.running.workers import ONE_THREAD
from nfrx.tools.bench import workloads
from nfrx.tools.bench.figure import Budget, Figure

CALL_ROUNDS = 4  # for each repeat, since a round of calls is short


def against(budget: Budget, other: Path) -> Iterator[Figure]:
    """Each workload here, there, and as a multiple. `other` is an environment, or its Python."""
    pythons = {"here": Path(sys.executable), "there": _python_in(other)}
    with ExitStack() as stack:
        servers = {place: stack.enter_context(_server(python)) for place, python in pythons.items()}
        lower_hz = 0.0
        for name, (unit, _) in workloads.WORKLOADS.items():
            pace = [lower_hz / 2] if name == workloads.LATENCY else []
            request = json.dumps([name, budget.slots or 3000, *pace])
            rounds = budget.repeats * (CALL_ROUNDS if unit == "µs" else 1)
            answers = [
                [_ask(server, request, place) for place, server in servers.items()]
                for _ in range(rounds)
            ]
            figures, levels_db = np.array(answers, float).transpose(2, 1, 0)
            if name == workloads.TRACKED:
                lower_hz = float(np.median(figures, axis=1).min())
            yield Figure.of(f"{name}: here over there", "times", figures[0] / figures[1])
            for place, values, level_db in zip(servers, figures, levels_db, strict=True):
                yield Figure.of(f"  {place}", unit, values)
                if np.isfinite(level_db).all():
                    yield Figure.of(f"  its NMSE {place}", "dB", level_db)


def _python_in(place: Path) -> Path:
    place = place.expanduser().absolute()
    folder = place if place.is_dir() else place.parent
    given = [place] if place.name.startswith("python") else []
    for python in (*given, folder / "python", folder / "bin/python", folder / "Scripts/python.exe"):
        if python.is_file():
            return python
    raise InputError(
        f"there is no Python at {place}; give an environment in which another nfrx is installed"
    )


def _server(python: Path) -> subprocess.Popen[str]:
    environment = {
        key: value for key, value in os.environ.items() if key != "PYTHONPATH"
    } | ONE_THREAD
    command = [str(python), "-P", workloads.__file__]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True, env=environment
    )


def _ask(server: subprocess.Popen[str], request: str, place: str) -> list[float | None]:
    assert server.stdin is not None
    assert server.stdout is not None
    try:
        print(request, file=server.stdin, flush=True)
        return list(json.loads(server.stdout.readline()))
    except (BrokenPipeError, ValueError):
        raise RunError(
            f"the nfrx {place} could not run {request}; does `nfrx run` work in its environment?"
        ) from None
