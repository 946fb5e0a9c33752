"""Rates, latency and memory of whole graphs, in real processes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from nfrx.captures.writers.growing import StackWriter
from nfrx.errors import RunError
from nfrx.model.array import Array
from nfrx.model.combiner import random_combiner
from nfrx.model.region import Region
from nfrx.model.scene import MovingScene, observe
from nfrx.stream.flowgraph import Flowgraph
from nfrx.tools.bench.bare import run_bare
from nfrx.tools.bench.figure import Effort, Figure

OVERLOAD_S = 30
Settings = dict[str, Any]


def graph(effort: Effort) -> Iterator[Figure]:
    """The default graph, as `nfrx run` runs it."""
    yield Figure.of(
        "rate", "slots/s", _rates("emulate", {"run.slots": effort.slots or 5000}, effort)
    )
    yield Figure.of(
        "from the command to its first report",
        "s",
        [_first_report_s() for _ in range(effort.repeats)],
    )


def chain(effort: Effort) -> Iterator[Figure]:
    """From combined samples to reports: 8 chains, a fixed W, three tracked paths."""
    slots = effort.slots or 20_000
    with _combined_capture(slots) as settings:
        runs = [_run("capture", settings)[0] for _ in range(effort.repeats)]
        flat_out = Figure.of("flat out", "slots/s", [run["slots_per_s"] for run in runs])
        yield flat_out
        for name in runs[0]["blocks"]:
            yield Figure.of(
                f"  in {name}",
                "µs",
                [1e6 * run["blocks"][name]["compute_s"] / slots for run in runs],
            )
        rate_hz = flat_out.median
        while _run("capture", settings | _paced(rate_hz, "drop"))[0]["dropped"]:
            rate_hz *= 0.95
        yield Figure.of("highest paced rate with no loss", "slots/s", [rate_hz])
        yield from _latency(
            "at half that", _run("capture", settings | _paced(rate_hz / 2, "block"))[1]
        )
    yield Figure.of(
        "bare ZeroMQ, flat out", "slots/s", [run_bare(slots)[0] for _ in range(effort.repeats)]
    )
    yield from _latency("of bare ZeroMQ at that", run_bare(slots, rate_hz / 2)[1])


def growth(effort: Effort) -> Iterator[Figure]:
    """That chain flat out, with M elements, K chains and N snapshots."""
    sizes = [
        (64, 8, 64),
        (32, 8, 64),
        (256, 8, 64),
        (64, 4, 64),
        (64, 16, 64),
        (64, 8, 16),
        (64, 8, 256),
    ]
    for size in sizes:
        with _combined_capture(effort.slots or 3000, *size) as settings:
            yield Figure.of(
                "M = {}, K = {}, N = {}".format(*size),
                "slots/s",
                _rates("capture", settings, effort),
            )


def overload(effort: Effort) -> Iterator[Figure]:
    """The default graph with overflow=drop, offered three times its rate for 30 s."""
    rate_hz = 3 * max(_rates("emulate", {"run.slots": effort.slots or 15_000}, effort))
    offered = effort.slots or round(rate_hz * OVERLOAD_S)
    yield from _endurance(_paced(rate_hz, "drop"), offered)


def memory(effort: Effort) -> Iterator[Figure]:
    """The default graph over a long run: 200,000 slots, or --slots."""
    yield from _endurance({}, effort.slots or 200_000)


def _endurance(settings: Settings, offered: int) -> Iterator[Figure]:
    sizes_mb, longest_s, next_slot = [], 0.0, offered / 10
    with Flowgraph.load("emulate", settings).run(offered) as run:
        for report in run:
            longest_s = max(longest_s, time.time() - report.time)
            if report.slot >= next_slot:
                processes = [psutil.Process(), *psutil.Process().children()]
                sizes_mb.append(sum(process.memory_info().rss for process in processes) / 1e6)
                next_slot += offered / 10
    for name, count in (
        ("offered", offered),
        ("reported", run.summary["slots"]),
        ("dropped", run.summary["dropped"]),
    ):
        yield Figure.of(name, "slots", [count])
    yield Figure.of("longest latency", "ms", [1e3 * longest_s])
    if sizes_mb:
        yield Figure.of("memory of all processes, a tenth of the way", "MB", sizes_mb[:1])
        yield Figure.of("memory of all processes, near the end", "MB", sizes_mb[-1:])


def _run(name: str, settings: Settings) -> tuple[dict[str, Any], list[float]]:
    """The summary, and each slot's time from its source to here."""
    with Flowgraph.load(name, settings).run() as run:
        latencies_s = [time.time() - report.time for report in run]
    return run.summary, latencies_s


def _rates(name: str, settings: Settings, effort: Effort) -> list[float]:
    return [_run(name, settings)[0]["slots_per_s"] for _ in range(effort.repeats)]


def _paced(rate_hz: float, overflow: str) -> Settings:
    return {"source.rate_hz": rate_hz, "source.overflow": overflow}


def _latency(label: str, latencies_s: list[float]) -> Iterator[Figure]:
    yield Figure.of(f"latency {label} rate", "ms", 1e3 * np.array(latencies_s))
    yield Figure.of("  its 99th percentile", "ms", [1e3 * float(np.percentile(latencies_s, 99))])


def _first_report_s() -> float:
    command = [sys.executable, "-P", "-m", "nfrx.tools.cli", "run", "--slots", "1", "--jsonl", "-"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        if not (process.stdout and process.stdout.readline()):
            raise RunError("`nfrx run` gave no report; run it to see why")
        return time.perf_counter() - began


@contextmanager
def _combined_capture(
    slots: int, elements: int = 64, chains: int = 8, snapshots: int = 64
) -> Iterator[Settings]:
    """The settings that replay a hybrid front end's capture of a moving scene at 10 dB."""
    rng, array = np.random.default_rng(0), Array.ula(elements, 28e9)
    region, weights = Region.of_paper(array), random_combiner(rng, elements, chains)
    scene = MovingScene(region, np.full(3, 1 / 3), seed=0)
    with tempfile.TemporaryDirectory(prefix="nfrx-") as folder:
        with closing(StackWriter(path := Path(folder, "chains.npy"))) as stack:
            for slot in range(slots):
                samples = observe(rng, array, scene.at(slot), snapshots, 0.1)[1]
                stack.append((weights.conj().T @ samples).astype(np.complex64))
        yield {
            "source.path": path,
            "source.layout": "channel-time",
            "source.weights": weights,
            "array.carrier_hz": array.carrier_hz,
            "region.angle_deg": region.angle_deg,
            "region.range_m": region.range_m,
            "estimator.paths": 3,
            "estimator.track": True,
        }
