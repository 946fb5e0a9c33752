"""Workloads that any release of nfrx can run, since they use its first public surface alone.

As a script, it answers each name on standard input with a figure and a mean NMSE, as JSON.
"""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import nfrx

CARRIER_HZ, NOISE_POWER = 28e9, 0.1
Result = tuple[float, float | None]


def gaussian(rng: np.random.Generator, rows: int, columns: int) -> Any:
    return rng.normal(0, 0.5**0.5, (rows, 2 * columns)).view(complex)


def phases(rng: np.random.Generator, elements: int, chains: int = 8) -> Any:
    return np.exp(2j * np.pi * rng.random((elements, chains))) / elements**0.5


def paper_region(array: nfrx.Array) -> nfrx.Region:
    return nfrx.Region((20, 60), (0.05 * array.rayleigh_distance_m, array.rayleigh_distance_m))


def slots_of(
    array: nfrx.Array, count: int, angle_deg: tuple[int, int] | None, snapshots: int = 64
) -> Any:
    """Three paths at 10 dB: new in each slot within these angles, or with None, drifting."""
    rng = np.random.default_rng(0)
    for slot in range(count):
        angles, shares = np.array([27, 40, 52]) + 4 * np.sin(slot / 200), np.array([0.1, 0.25, 0.5])
        if angle_deg is not None:
            angles, shares = rng.uniform(*angle_deg, 3), rng.uniform(0.05, 1, 3)
        steering = array.steering(angles, shares * array.rayleigh_distance_m) / 3**0.5
        noise = NOISE_POWER**0.5 * gaussian(rng, array.elements, snapshots)
        yield steering @ gaussian(rng, 3, snapshots) + noise


def calls(slots: int, new_weights: bool, tracked: bool) -> Result:
    """The median time of one estimate, in µs."""
    array, rng = nfrx.Array.ula(64, CARRIER_HZ), np.random.default_rng(1)
    estimator = nfrx.make_estimator("clkl-ml", array, paper_region(array))
    call = nfrx.Tracker(estimator).update if tracked else estimator.estimate
    fixed, looks = phases(rng, 64), []
    for x in slots_of(array, slots // 10, None if tracked else (20, 60)):
        weights = phases(rng, 64) if new_weights else fixed
        y = weights.conj().T @ x
        looks.append((y @ y.conj().T / 64, weights, 64))
    times_s = []
    for look in looks:
        began = time.perf_counter()
        call(*look)
        times_s.append(time.perf_counter() - began)
    return 1e6 * float(np.median(times_s)), None


def run(graph: str, settings: dict[str, Any]) -> tuple[dict[str, Any], list[Any], list[float]]:
    """The summary, the reports, and each one's time from its source to here."""
    reports, latencies_s = [], []
    with nfrx.Flowgraph.load(graph, settings).run() as running:
        for report in running:
            latencies_s.append(time.time() - (report.time or 0))
            reports.append(report.nmse_db)
    return running.summary, reports, latencies_s


def rate(graph: str, settings: dict[str, Any]) -> Result:
    summary, levels_db, _ = run(graph, settings)
    return summary["slots_per_s"], None if None in levels_db else float(np.mean(levels_db))


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="nfrx-")


def _saved(name: str, slots: Any) -> dict[str, Any]:
    np.save(
        path := Path(_folder().name, f"{name}.npy"),
        np.array([x.astype(np.complex64) for x in slots]),
    )
    return {"source.path": path, "source.layout": "channel-time", "array.carrier_hz": CARRIER_HZ}


@cache
def tracked_chain(
    slots: int, elements: int = 64, chains: int = 8, snapshots: int = 64
) -> dict[str, Any]:
    """The settings that replay a hybrid front end's capture, and track its three paths."""
    array = nfrx.Array.ula(elements, CARRIER_HZ)
    weights, region = phases(np.random.default_rng(1), elements, chains), paper_region(array)
    combined = (weights.conj().T @ x for x in slots_of(array, slots, None, snapshots))
    return _saved(f"chains {slots} {elements} {chains} {snapshots}", combined) | {
        "source.weights": weights,
        "region.angle_deg": region.angle_deg,
        "region.range_m": region.range_m,
        "accumulator.window": 1,
        "estimator.paths": 3,
        "estimator.track": True,
    }


@cache
def capture(slots: int, elements: int) -> dict[str, Any]:
    """The settings that replay three new paths in every slot, with a capture's defaults."""
    return _saved(
        f"capture {slots} {elements}",
        slots_of(nfrx.Array.ula(elements, CARRIER_HZ), slots, (15, 165)),
    )


def latency(slots: int) -> Result:
    """The 99th percentile in ms, at half of what the tracked chain sustains."""
    half_hz = rate("capture", tracked_chain(slots))[0] / 2
    latencies_s = run("capture", tracked_chain(slots) | {"source.rate_hz": half_hz})[2]
    return 1e3 * float(np.percentile(latencies_s, 99)), None


# Each with its unit. Only of a rate is more better.
WORKLOADS: dict[str, tuple[str, Callable[[int], Result]]] = {
    "one estimate, W unchanged": ("µs", partial(calls, new_weights=False, tracked=False)),
    "one estimate, new W": ("µs", partial(calls, new_weights=True, tracked=False)),
    "one estimate, tracked": ("µs", partial(calls, new_weights=False, tracked=True)),
    "the default graph": ("slots/s", lambda n: rate("emulate", {"run.slots": n})),
    "the tracked chain": ("slots/s", lambda n: rate("capture", tracked_chain(2 * n))),
    "its p99 latency at half rate": ("ms", lambda n: latency(2 * n)),
    "a replay of 64 elements": ("slots/s", lambda n: rate("capture", capture(n // 2, 64))),
    "a replay of 256 elements": (
        "slots/s",
        lambda n: rate("capture", capture(max(n // 16, 8), 256)),
    ),
}

if __name__ == "__main__":
    logging.getLogger("nfrx").addHandler(logging.NullHandler())
    for line in sys.stdin:
        name, size = json.loads(line)
        print(json.dumps(WORKLOADS[name][1](size)), flush=True)
