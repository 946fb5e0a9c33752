"""Workloads that earlier releases of nfrx can run too, since they use only its public surface.

As a script, it answers each name on standard input with a figure and a mean NMSE, as JSON.
"""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import nfrx

CARRIER_HZ, TONE_SPACING_HZ, NOISE_POWER = 28e9, 100e6 / 64, 0.1
Timing = tuple[float, float | None]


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


def calls(slots: int, new_weights: bool, tracked: bool) -> Timing:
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


def rate(graph: str, settings: dict[str, Any]) -> Timing:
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


@cache
def pilot_capture(slots: int, walks: bool) -> dict[str, Any]:
    """The settings that replay known pilots on 64 tones, with a capture's defaults."""
    array, rng = nfrx.Array.ula(64, CARRIER_HZ), np.random.default_rng(0)
    offset_hz = (np.arange(64) - 32) * TONE_SPACING_HZ
    channels = (
        _in_a_room(array, slot, offset_hz) if walks else _new_echoes(array, rng, offset_hz)
        for slot in range(slots)
    )
    noisy = (h + NOISE_POWER**0.5 * gaussian(rng, *h.shape) for h in channels)
    tones = {"estimator.method": "pilot-ml", "source.tone_spacing_hz": TONE_SPACING_HZ}
    return _saved(f"pilots {slots} {walks}", noisy) | tones


def _new_echoes(array: nfrx.Array, rng: np.random.Generator, offset_hz: Any) -> Any:
    steering = array.steering(rng.uniform(20, 160, 3), rng.uniform(1, 20, 3)) / 3**0.5
    cycles = rng.random((3, 1)) - rng.uniform(0, 160e-9, (3, 1)) * offset_hz
    return steering @ np.exp(2j * np.pi * cycles)


def _in_a_room(array: nfrx.Array, slot: int, offset_hz: Any) -> Any:
    """A walk of 1.5 m/s in slots of 0.5 ms, by image sources with up to two bounces."""
    sides_m = np.array([10, 8, 3])
    user_m = np.array([6, 4, 1.2]) + slot * np.array([6, 4.5, 0]) / 1e4
    cells = [n for n in product(range(-2, 3), range(3), range(-2, 3)) if sum(map(abs, n)) <= 2]
    images_m = cells * sides_m + np.where(np.remainder(cells, 2), sides_m - user_m, user_m)
    elements_m = np.outer(array.positions_m, [1, 0, 0]) + np.array([4.5, 0.2, 2.1])
    distance_m = np.linalg.norm(elements_m[:, None] - images_m, axis=2)[..., None]
    gains = (-0.4) ** np.abs(cells).sum(axis=1)[:, None] / distance_m
    waves = np.exp(-2j * np.pi * distance_m / array.wavelength_m * (1 + offset_hz / CARRIER_HZ))
    channel = (gains * waves).sum(axis=1)
    return channel / np.sqrt(np.square(gains).sum(axis=1).mean())


def latency(slots: int, rate_hz: float) -> Timing:
    """The tracked chain's 99th percentile in ms, when it is paced at this rate."""
    latencies_s = run("capture", tracked_chain(slots) | {"source.rate_hz": rate_hz})[2]
    return 1e3 * float(np.percentile(latencies_s, 99)), None


def lone_slot(slots: int) -> Timing:
    """The tracked chain's median latency in ms, at a rate so low that no slot waits for another."""
    settings = tracked_chain(max(slots // 5, 8)) | {"source.rate_hz": 200}
    return 1e3 * float(np.median(run("capture", settings)[2])), None


def room(slots: int, refit_slots: int | None = None) -> Timing:
    """A release that cannot predict between fits runs with its defaults."""
    settings: dict[str, Any] = {"run.slots": max(slots * 2 // 15, 4)}
    try:
        return rate("room", settings | {"estimator.refit_slots": refit_slots})
    except nfrx.InputError:
        return rate("room", settings)


def worst_slot(slots: int) -> Timing:
    """In ms of CPU time, among the first slots of 40 moving paths at 20 dB."""
    array, rng = nfrx.Array.ula(64, CARRIER_HZ), np.random.default_rng(0)
    steering = array.steering(rng.uniform(30, 150, 40), rng.uniform(1, 5, 40)) / 40**0.5
    cycles = rng.uniform(-0.2, 0, (40, 1)) * np.arange(-32, 32)
    dopplers = rng.uniform(-0.05, 0.05, (40, 1))
    turns = (cycles + slot * dopplers for slot in range(min(max(slots // 125, 2), 24)))
    x = np.hstack([steering @ np.exp(2j * np.pi * each) for each in turns])
    settings: dict[str, Any] = {"array.carrier_hz": CARRIER_HZ, "source.tone_spacing_hz": 1e6}
    settings |= {"estimator.method": "pilot-ml"}
    list(nfrx.receive(x[:, :64], settings))  # which loads the kernels
    times_s, results = (
        [time.process_time()],
        nfrx.receive(x + gaussian(rng, *x.shape) / 10, settings),
    )
    for result in results:
        times_s.append(time.process_time())
        last = result.channel
    return 1e3 * float(np.diff(times_s).max()), nfrx.nmse_db(last, x[:, -64:])


TRACKED, LATENCY = "the tracked chain", "its p99 latency at half the lower rate"

# Each with its unit. Only of a rate is more better.
WORKLOADS: dict[str, tuple[str, Callable[..., Timing]]] = {
    "one estimate, W unchanged": ("µs", partial(calls, new_weights=False, tracked=False)),
    "one estimate, new W": ("µs", partial(calls, new_weights=True, tracked=False)),
    "one estimate, tracked": ("µs", partial(calls, new_weights=False, tracked=True)),
    "the default graph": ("slots/s", lambda n: rate("emulate", {"run.slots": n})),
    TRACKED: ("slots/s", lambda n: rate("capture", tracked_chain(2 * n))),
    LATENCY: ("ms", lambda n, rate_hz: latency(2 * n, rate_hz)),
    "its median latency at 200 slots/s": ("ms", lone_slot),
    "the room": ("slots/s", room),
    "the room, with a fit in 8 slots": ("slots/s", partial(room, refit_slots=8)),
    "the worst slot of a rich channel": ("ms", worst_slot),
    "the closed loop": ("slots/s", lambda n: rate("closed-loop", {"run.slots": n // 2})),
    "a replay of 64 elements": ("slots/s", lambda n: rate("capture", capture(n // 2, 64))),
    "a replay of 256 elements": (
        "slots/s",
        lambda n: rate("capture", capture(max(n // 16, 8), 256)),
    ),
    "a walk through a room": (
        "slots/s",
        lambda n: rate("capture", pilot_capture(max(n // 30, 4), True)),
    ),
    "new echoes in each slot": (
        "slots/s",
        lambda n: rate("capture", pilot_capture(max(n // 100, 4), False)),
    ),
}

if __name__ == "__main__":
    logging.getLogger("nfrx").addHandler(logging.NullHandler())
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(WORKLOADS[name][1](*arguments)), flush=True)
