"""The time of single calls to the estimators."""

from collections import defaultdict
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from nfrx.estimators import make_estimator
from nfrx.estimators.ml.tracker import Tracker
from nfrx.model.array import Array
from nfrx.model.combiner import random_combiner
from nfrx.model.covariance import sample_covariance
from nfrx.model.region import Region
from nfrx.model.scene import MovingScene, draw_scene, observe
from nfrx.tools.bench.figure import Effort, Figure

ROUND_SLOTS = 100


def estimate(effort: Effort) -> Iterator[Figure]:
    """One call, at the paper's defaults and 10 dB, with checks and whitening.

    The cases take turns, so that a change in the machine's speed falls on all of them.
    """
    rng, array, power = np.random.default_rng(0), Array.ula(64, 28e9), np.full(3, 1 / 3)
    region, fixed = Region.of_paper(array), random_combiner(rng, 64, 8)
    fresh, followed = (make_estimator("clkl-ml", array, region) for _ in range(2))
    fresh.compile()
    cases = {  # the call, whether W is new, whether the scene moves, and the slots in a round
        "clkl-ml, W unchanged": (fresh.estimate, False, False, ROUND_SLOTS),
        "clkl-ml, tracked, W unchanged": (Tracker(followed).update, False, True, ROUND_SLOTS),
        "clkl-ml, new W": (fresh.estimate, True, False, ROUND_SLOTS),
        "clkl, new W": (make_estimator("clkl", array, region).estimate, True, False, 2),
    }
    times_us = defaultdict(list)
    for turn in range((effort.slots or 3000) // ROUND_SLOTS):
        moving = MovingScene(region, power, seed=turn)
        for name, (call, new_weights, moves, count) in cases.items():
            inputs = []
            for slot in range(count):
                scene = moving.at(slot) if moves else draw_scene(rng, region, power)
                weights = random_combiner(rng, 64, 8) if new_weights else fixed
                samples = weights.conj().T @ observe(rng, array, scene, 64, 0.1)[1]
                inputs.append((sample_covariance(samples), weights, 64))
            for arguments in inputs:
                began = perf_counter()
                call(*arguments)
                times_us[name].append(1e6 * (perf_counter() - began))
    yield from (Figure.of(name, "µs", times) for name, times in times_us.items())
    fresh_us, tracked_us, *_ = times_us.values()
    rounds_us = np.median(np.reshape([tracked_us, fresh_us], (2, -1, ROUND_SLOTS)), axis=2)
    yield Figure.of("tracked, as a share of fresh", "%", 100 * rounds_us[0] / rounds_us[1])
