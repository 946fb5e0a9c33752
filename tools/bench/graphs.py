"""Rates, latency and memory of whole graphs, in real processes."""

import subprocess
import sys
import time
import tomllib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

from nfrx.errors import RunError
from nfrx.stream.graphs.config import shipped_graphs
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.bench.bare import run_bare
from nfrx.tools.bench.figure import Budget, Figure
from nfrx.tools.bench.workloads import capture, pilot_capture, tracked_chain
from nfrx.tools.bench.workloads import run as run_graph

OVERLOAD_S = 30
Overrides = dict[str, Any]


def graph(budget: Budget) -> Iterator[Figure]:
    """The default graph, as `nfrx run` runs it."""
    yield Figure.of(
        "rate", "slots/s", _rates("emulate", {"run.slots": budget.slots or 5000}, budget)
    )
    yield Figure.of(
        "from the command to its first report",
        "s",
        [_first_report_s() for _ in range(budget.repeats)],
    )


def chain(budget: Budget) -> Iterator[Figure]:
    """From combined samples to reports: 8 chains, a fixed W, three tracked paths."""
    slots = budget.slots or 20_000
    settings = tracked_chain(slots)
    runs = [_run("capture", settings)[0] for _ in range(budget.repeats)]
    flat_out = Figure.of("flat out", "slots/s", [run["slots_per_s"] for run in runs])
    yield flat_out
    for name in runs[0]["blocks"]:
        yield Figure.of(
            f"  in {name}", "µs", [1e6 * run["blocks"][name]["compute_s"] / slots for run in runs]
        )
    rate_hz = flat_out.median
    while _run("capture", settings | _paced(rate_hz, "drop"))[0]["dropped"]:
        rate_hz *= 0.95
    yield Figure.of("highest paced rate with no loss", "slots/s", [rate_hz])
    yield from _latency("at half that", _run("capture", settings | _paced(rate_hz / 2, "block"))[1])
    yield Figure.of(
        "bare ZeroMQ, flat out", "slots/s", [run_bare(slots)[0] for _ in range(budget.repeats)]
    )
    yield from _latency("of bare ZeroMQ at that", run_bare(slots, rate_hz / 2)[1])


def users(budget: Budget) -> Iterator[Figure]:
    """The uplink graph's receiver, in CPU time for a slot: its four users, and each one alone."""
    given = tomllib.loads(shipped_graphs()["uplink"].read_text())
    everyone, slots = given.pop("users"), budget.slots or 100

    def times_ms(users: dict[str, Any]) -> tuple[float, float]:
        """Of all blocks but the emulator, and of the demodulator."""
        graph = Flowgraph(given | {"users": users}).set({"run.placement": "single"})
        deque(run := graph.run(slots=slots), maxlen=0)
        own_ms = {name: 1e3 * x["compute_s"] / slots for name, x in run.summary["blocks"].items()}
        return sum(own_ms.values()) - own_ms["source"], own_ms["demodulator"]

    together, alone = [], []
    for _ in range(budget.repeats):
        together.append(times_ms(everyone))
        # Their channels differ in cost, so no one of them can stand for a user.
        alone.append(np.mean([times_ms({name: own}) for name, own in everyone.items()], axis=0))
    (four_ms, demodulator_ms), (one_ms, _) = np.transpose(together), np.transpose(alone)
    yield Figure.of("one user", "ms", one_ms)
    yield Figure.of("four users", "ms", four_ms)
    yield Figure.of("four, as a multiple of one", "", four_ms / one_ms)
    yield Figure.of("the demodulator's share of four", "%", 100 * demodulator_ms / four_ms)


def growth(budget: Budget) -> Iterator[Figure]:
    """That chain flat out, with M elements, K chains and N snapshots."""
    sizes = [(m, 8, 64) for m in (64, 32, 256)]
    for size in [*sizes, *((64, k, 64) for k in (4, 16)), *((64, 8, n) for n in (16, 256))]:
        rates = _rates("capture", tracked_chain(budget.slots or 3000, *size), budget)
        yield Figure.of("M = {}, K = {}, N = {}".format(*size), "slots/s", rates)


def replay(budget: Budget) -> Iterator[Figure]:
    """A capture with its defaults, and three new paths in every slot."""
    for elements, slots in ((64, budget.slots or 2000), (256, (budget.slots or 2000) // 5)):
        yield Figure.of(
            f"{elements} elements", "slots/s", _rates("capture", capture(slots, elements), budget)
        )
    pairs = _in_turn("capture", capture(budget.slots or 2000, 64), "holdout", (True, False), budget)
    yield Figure.of("what holdout_db costs at 64", "%", [100 * (1 - on / off) for on, off in pairs])


def pilots(budget: Budget) -> Iterator[Figure]:
    """A capture of known pilots on 64 tones, with its defaults."""
    for name, walks in (("a walk through a room", True), ("new echoes in each slot", False)):
        settings = pilot_capture((budget.slots or 3000) // 10, walks)
        yield Figure.of(name, "slots/s", _rates("capture", settings, budget))


def large(budget: Budget) -> Iterator[Figure]:
    """1,024 elements with a capture's defaults."""
    settings, sizes_mb = capture((budget.slots or 400) // 20, 1024), list[float]()
    began = time.perf_counter()
    with Flowgraph.load("capture", settings).run() as run:
        for _ in run:
            if not sizes_mb:
                yield Figure.of("to the first report", "s", [time.perf_counter() - began])
            sizes_mb.append(_resident_mb())
    yield Figure.of("rate", "slots/s", [run.summary["slots_per_s"]])
    yield Figure.of("most memory of all processes", "MB", [max(sizes_mb)])


def replicas(budget: Budget) -> Iterator[Figure]:
    """The paper's clkl in one process, and shared between two."""
    settings = {"estimator.method": "clkl", "run.slots": (budget.slots or 1000) // 10}
    pairs = np.array(_in_turn("emulate", settings, "replicas", (1, 2), budget))
    yield Figure.of("one", "slots/s", pairs[:, 0])
    yield Figure.of("two, over one", "times", pairs[:, 1] / pairs[:, 0])


def overload(budget: Budget) -> Iterator[Figure]:
    """The default graph with overflow=drop, offered three times its rate for 30 s."""
    rate_hz = 3 * max(_rates("emulate", {"run.slots": budget.slots or 15_000}, budget))
    offered = budget.slots or round(rate_hz * OVERLOAD_S)
    yield from _endurance(_paced(rate_hz, "drop"), offered)


def memory(budget: Budget) -> Iterator[Figure]:
    """The default graph over a long run: 200,000 slots, or --slots."""
    yield from _endurance({}, budget.slots or 200_000)


def _endurance(settings: Overrides, offered: int) -> Iterator[Figure]:
    sizes_mb, longest_s, next_slot = [], 0.0, offered / 10
    with Flowgraph.load("emulate", settings).run(offered) as run:
        for report in run:
            longest_s = max(longest_s, time.time() - (report.time or 0))
            if report.slot >= next_slot:
                sizes_mb.append(_resident_mb())
                next_slot += offered / 10
    reported, dropped = run.summary["slots"], run.summary["dropped"]
    for name, count in {"offered": offered, "reported": reported, "dropped": dropped}.items():
        yield Figure.of(name, "slots", [count])
    yield Figure.of("longest latency", "ms", [1e3 * longest_s])
    if sizes_mb:
        yield Figure.of("memory of all processes, a tenth of the way", "MB", sizes_mb[:1])
        yield Figure.of("memory of all processes, near the end", "MB", sizes_mb[-1:])


def _resident_mb() -> float:
    total = 0
    for process in (psutil.Process(), *psutil.Process().children()):
        with suppress(psutil.Error):  # it may have finished
            total += process.memory_info().rss
    return total / 1e6


def _run(name: str, settings: Overrides) -> tuple[dict[str, Any], list[float]]:
    """The summary, and each slot's time from its source to here."""
    summary, _, latencies_s = run_graph(name, settings)
    return summary, latencies_s


def _rates(name: str, settings: Overrides, budget: Budget) -> list[float]:
    return [_run(name, settings)[0]["slots_per_s"] for _ in range(budget.repeats)]


def _in_turn(
    name: str, settings: Overrides, key: str, values: tuple[Any, ...], budget: Budget
) -> list[list[float]]:
    """For each repeat, the rate with each value of one of the estimator's settings."""
    changed = [settings | {f"estimator.{key}": value} for value in values]
    return [[_run(name, one)[0]["slots_per_s"] for one in changed] for _ in range(budget.repeats)]


def _paced(rate_hz: float, overflow: str) -> Overrides:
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
