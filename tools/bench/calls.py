"""The time of single calls to the estimators."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from nfrx.estimators import make_estimator
from nfrx.estimators.ml.tracker import Tracker
from nfrx.model.array import Array
from nfrx.model.combiner import random_combiner
from nfrx.model.covariance import sample_covariance
from nfrx.model.region import Region
from nfrx.model.scene import MovingScene, Scene, channel_of, draw_scene, symbols, with_noise
from nfrx.numeric import Complex
from nfrx.tools.bench.figure import Budget, Figure

ROUND_SLOTS = 100
POWER, OFFSET_HZ = np.full(3, 1 / 3), (np.arange(64) - 32) * 100e6 / 64
FRESH = "clkl-ml, new W"


class Case(NamedTuple):
    call: Callable[..., Any]
    array: Array
    region: Region  # in which the paths are drawn
    calls: int  # in a round
    moves: bool = False  # the scene drifts behind one W
    new_weights: bool = True
    looks: int = 1  # of coherent echoes, if more than one
    pilots: bool = False


def estimate(budget: Budget) -> Iterator[Figure]:
    """One call for three paths at 10 dB, with checks and whitening.

    The cases take turns, so that a change in the machine's speed falls on all of them.
    """
    rng, cases = np.random.default_rng(0), _cases()
    times_us: dict[str, list[list[float]]] = defaultdict(list)
    for repeat in range((budget.slots or 2000) // ROUND_SLOTS + 1):
        for name, case in cases.items():
            round_us = []
            for arguments in list(_inputs(rng, case, repeat)):
                began = perf_counter()
                case.call(*arguments)
                round_us.append(1e6 * (perf_counter() - began))
            times_us[name] += [round_us] * bool(repeat)  # the first round loads the kernels
    yield from (Figure.of(name, "µs", np.ravel(rounds)) for name, rounds in times_us.items())
    medians = {name: np.median(rounds, axis=1) for name, rounds in times_us.items()}
    unchanged = medians["clkl-ml, W unchanged"]
    yield Figure.of(
        "tracked, as a share of fresh",
        "%",
        100 * medians["clkl-ml, tracked, W unchanged"] / unchanged,
    )
    for name in ("pilot-ml, one look", "pilot-ml, tracked"):
        yield Figure.of(f"{name}, over clkl-ml", "times", medians[name] / medians[FRESH])


def _cases() -> dict[str, Case]:
    line, panel = Array.ula(64, 28e9), Array.upa(8, 8, 28e9)
    narrow, view = Region.of_paper(line), Region.whole_view(line)
    wide = Region((15, 165), narrow.range_m)
    fresh = make_estimator("clkl-ml", line, narrow).estimate
    measured = make_estimator("clkl-ml", line, view, "auto", model_error_db=-10).estimate
    pilot = make_estimator("pilot-ml", line, view, "auto")
    tracked = Tracker(make_estimator("clkl-ml", line, narrow)).update
    return {
        "clkl-ml, W unchanged": Case(fresh, line, narrow, ROUND_SLOTS, new_weights=False),
        "clkl-ml, tracked, W unchanged": Case(tracked, line, narrow, ROUND_SLOTS, True, False),
        FRESH: Case(fresh, line, narrow, ROUND_SLOTS),
        "clkl-ml, a capture's defaults": Case(measured, line, wide, 20),
        "clkl-ml, echoes over 8 looks": Case(measured, line, wide, 3, looks=8),
        "clkl-ml, an 8 × 8 panel": Case(
            make_estimator("clkl-ml", panel, Region.whole_view(panel), "auto").estimate,
            panel,
            Region.of_paper(panel),
            20,
        ),
        "pilot-ml, one look": Case(pilot.estimate_from_pilots, line, wide, 10, pilots=True),
        "pilot-ml, tracked": Case(
            Tracker(pilot).update_from_pilots, line, wide, 30, True, pilots=True
        ),
        "clkl, new W": Case(make_estimator("clkl", line, narrow).estimate, line, narrow, 1),
    }


def _inputs(rng: Generator, case: Case, repeat: int) -> Iterator[tuple[Any, ...]]:
    array, fixed = case.array, random_combiner(np.random.default_rng(1), case.array.elements, 8)
    moving, delay_s = MovingScene(array, case.region, POWER, seed=repeat), rng.uniform(0, 160e-9, 3)

    def look(scene: Scene, signals: Complex) -> tuple[Complex, Complex]:
        weights = random_combiner(rng, array.elements, 8) if case.new_weights else fixed
        channel = channel_of(array, scene, signals, offset_hz=OFFSET_HZ if case.pilots else None)
        return weights.conj().T @ with_noise(rng, array, channel, 0.1), weights

    for slot in range(case.calls):
        scene = moving.at(slot) if case.moves else draw_scene(rng, array, case.region, POWER)
        if case.pilots:
            delay_s = delay_s if case.moves else rng.uniform(0, 160e-9, 3)
            yield (
                *look(scene, np.exp(-2j * np.pi * np.outer(delay_s, array.carrier_hz + OFFSET_HZ))),
                OFFSET_HZ,
            )
            continue
        phases = math.tau * rng.random(3)
        looks = [
            look(scene, symbols(rng, phases, 64, correlation=case.looks > 1))
            for _ in range(case.looks)
        ]
        covariance = np.array([sample_covariance(y) for y, _ in looks])
        weights = np.array([w for _, w in looks])
        yield (covariance, weights, 64) if case.looks > 1 else (covariance[0], weights[0], 64)
