"""The trials of one point. Every method meets the same slots, which depend on the seed alone."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng

from nfrx.estimators import make_estimator
from nfrx.estimators.base import PathCount
from nfrx.estimators.ml.tracker import Tracker
from nfrx.fit import Fit
from nfrx.model.array import Array
from nfrx.model.combiner import quantise, random_combiner, steered_combiner
from nfrx.model.covariance import sample_covariance
from nfrx.model.region import Region
from nfrx.model.scene import MovingScene, Scene, draw_scene, observe, path_powers
from nfrx.numeric import Complex
from nfrx.tools.studies.study import TRUTH, Method, Scenario

SETTLING_SLOTS, COUNTED_SLOTS, FEEDBACK_LAG_SLOTS = 20, 10, 4


@dataclass
class Outcome:
    """One slot that counts."""

    scene: Scene
    channel: Complex
    samples: Complex  # X
    weights: Complex
    fit: Fit
    runtime_s: float


class Bench:
    """One method in one scenario."""

    def __init__(self, scenario: Scenario, method: Method) -> None:
        self.scenario, self.method = scenario, method
        self.array, self.region = self._geometry()
        self.noise_power = 10 ** (-scenario.snr_db / 10)
        self._power = path_powers(scenario.paths, scenario.path_power_db)
        count: PathCount = "auto" if method.count_paths else scenario.paths
        arguments = self.array, self.region, count
        self.estimator: Any = None
        if callable(method.estimator):
            self.estimator = method.estimator(*arguments, **method.options)
        elif method.estimator != TRUTH:
            self.estimator = make_estimator(str(method.estimator), *arguments, **method.options)

    def trial(self, seed: int, number: int) -> Iterator[Outcome]:
        """One slot; or, in a moving scene, the slots that count."""
        scenario = self.scenario
        world, hardware = default_rng([seed, number, 1]), default_rng([seed, number, 2])
        tracker = Tracker(self.estimator) if self.method.track else None
        fed_back: deque[Fit] = deque(maxlen=FEEDBACK_LAG_SLOTS)
        weights = None
        for counts, scene in self._scenes(world):
            channel, samples = observe(
                world,
                self.array,
                scene,
                scenario.snapshots,
                self.noise_power,
                scenario.pilots,
                scenario.model,
                scenario.correlation,
            )
            if weights is None or self.method.combiner != "fixed":
                weights = self._weights(
                    hardware, fed_back[0] if len(fed_back) == FEEDBACK_LAG_SLOTS else None
                )
            fit, runtime_s = self._estimate(tracker, scene, samples, weights)
            fed_back.append(fit)
            if counts:
                yield Outcome(scene, channel, samples, weights, fit, runtime_s)

    def _geometry(self) -> tuple[Array, Region]:
        array = Array.ula(self.scenario.elements, carrier_hz=28e9)
        ranges_m = array.rayleigh_distance_m * np.array([0.05, self.scenario.far_rayleigh])
        return array, Region(self.scenario.angle_deg, tuple(ranges_m))

    def _scenes(self, rng: Generator) -> Iterator[tuple[bool, Scene]]:
        if self.scenario.drift_deg is None:
            yield True, draw_scene(rng, self.region, self._power)
            return
        moving = MovingScene(
            self.region, self._power, int(rng.integers(2**62)), self.scenario.drift_deg
        )
        for slot in range(SETTLING_SLOTS + COUNTED_SLOTS):
            scene, counts = moving.at(slot), slot >= SETTLING_SLOTS
            unborn = self.scenario.birth and not counts
            yield counts, Scene(*(part[:-1] for part in scene)) if unborn else scene

    def _weights(self, rng: Generator, late: Fit | None) -> Complex:
        method, chains = self.method, self.scenario.chains
        if method.combiner == "none":
            return np.eye(self.array.elements, dtype=np.complex128)
        if method.combiner == "steered" and late is not None:
            weights = steered_combiner(rng, self.array, chains, late)
        else:
            weights = random_combiner(rng, self.array.elements, chains)
        return weights if method.phase_bits is None else quantise(weights, method.phase_bits)

    def _estimate(
        self, tracker: Tracker | None, scene: Scene, samples: Complex, weights: Complex
    ) -> tuple[Fit, float]:
        if self.estimator is None:
            return Fit(*scene, self.noise_power), math.nan
        arguments: tuple[Any, ...] = samples, weights
        if (call := getattr(self.estimator, "estimate_from_array", None)) is None:
            call = self.estimator.estimate if tracker is None else tracker.update
            arguments = sample_covariance(weights.conj().T @ samples), weights, samples.shape[1]
        began = perf_counter()
        return call(*arguments), perf_counter() - began
