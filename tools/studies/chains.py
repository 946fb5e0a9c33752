"""The flowgraph of one method in one scenario."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nfrx.estimators import built
from nfrx.estimators.common.base import PathCount
from nfrx.model.array import Array
from nfrx.model.flaws import gain_errors
from nfrx.model.region import Region
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.studies import sources
from nfrx.tools.studies.study import TRUTH, Method, Scenario

CARRIER_HZ, TONES_SPAN_HZ = 28e9, 100e6
Overrides = dict[str, Any]

_ON_THE_TRUTH = {
    "edges": [
        "source -> combiner -> reconstructor",
        "source -> estimator -> reconstructor",
        "estimator -> combiner",
    ],
    "combiner": {"block": "combiner"},
    "estimator": {"block": "true-geometry"},
    "reconstructor": {"block": "reconstructor"},
}


def chain_of(scenario: Scenario, method: Method) -> Flowgraph:
    graph = Flowgraph(_ON_THE_TRUTH if method.estimator == TRUTH else {"include": "receiver"})
    settings = _source(scenario) | {"reconstructor.method": method.reconstruction}
    if scenario.phase_error_deg and method.calibrated:  # the emulator's array then has these gains
        gains = gain_errors(
            np.random.default_rng(0), (_elements(scenario),), 0, scenario.phase_error_deg
        )
        settings["array.calibration"] = gains
    elif scenario.phase_error_deg:
        settings["source.phase_error_deg"] = scenario.phase_error_deg
    if method.combiner == "none":
        settings["combiner.weights"] = np.eye(_elements(scenario))
    elif not scenario.benchmark_range_m:
        settings |= {"combiner.mode": method.combiner, "combiner.rf_chains": scenario.chains}
        settings["combiner.phase_bits"] = method.phase_bits
    if method.estimator != TRUTH:
        settings |= _receiver(scenario, method)
    elif scenario.benchmark_range_m:  # no block reads a region
        settings = {key: x for key, x in settings.items() if not key.startswith("region.")}
    return graph.set(settings | dict(method.settings))


def _elements(scenario: Scenario) -> int:
    return math.prod(scenario.shape or [scenario.elements])


def _receiver(scenario: Scenario, method: Method) -> Overrides:
    estimator, options = method.estimator, dict(method.options)
    settings: Overrides = {
        "accumulator.window": scenario.looks,
        "estimator.track": method.track,
        "estimator.holdout": False,
    }
    settings["estimator.paths"] = "auto" if method.count_paths else scenario.paths
    if "source.timing_jitter_s" in method.settings:
        options["phase"] = "free"
    make = (
        partial(estimator, **options)
        if callable(estimator)
        else partial(_built_in, str(estimator), options)
    )
    return settings | {
        "estimator.method": partial(_in_whole_view, make) if scenario.whole_view else make
    }


def _built_in(
    method: str, options: Overrides, array: Array, region: Region, paths: PathCount
) -> Any:
    return built(method, array, region, paths, options)


def _in_whole_view(make: Callable[..., Any], array: Array, region: Region, paths: PathCount) -> Any:
    return make(array, Region.whole_view(array), paths)


def _source(scenario: Scenario) -> Overrides:
    if scenario.measurement:
        return {"source.block": "capture", "source.loop": True, **scenario.measurement.settings}
    snr: Overrides = {"source.snr_db": scenario.snr_db}
    if scenario.channels:
        block = sources.DropByTrial if scenario.tones else sources.OneTone
        return {
            "source.block": block,
            "source.path": scenario.channels,
            "source.hold_slots": scenario.looks,
            **snr,
        }
    if scenario.speed_m_s is not None:
        room = {"source.block": "room", "source.speed_m_s": scenario.speed_m_s, **snr}
        return room | {key: x for key, x in _geometry(scenario).items() if "array" in key}
    if scenario.benchmark_range_m:
        return {
            "source.block": sources.CuiAndDai,
            "source.range_m": scenario.benchmark_range_m,
            "source.offset_hz": (np.arange(4) - 1.5) * 25e6,
            "array.elements": scenario.elements,
            "array.carrier_hz": 100e9,
            "array.calibration": {"noise_covariance": np.eye(128)},
            "region.angle_deg": (30, 150),
            "region.range_m": (3, math.inf),
            **snr,
        }
    return (
        {"source.block": sources.LateBirth if scenario.birth else "emulator", **snr}
        | _geometry(scenario)
        | _emulated(scenario)
    )


def _geometry(scenario: Scenario) -> Overrides:
    settings: Overrides = {"array.carrier_hz": CARRIER_HZ}
    if scenario.shape:
        return settings | {"array.shape": scenario.shape}
    settings["array.elements"] = scenario.elements
    if scenario.radius_m:
        return settings | {"array.radius_m": scenario.radius_m, "region.elevation_deg": (0, 0)}
    rayleigh_m = Array.ula(scenario.elements, CARRIER_HZ).rayleigh_distance_m
    return settings | {
        "region.angle_deg": scenario.angle_deg,
        "region.range_m": (0.05 * rayleigh_m, scenario.far_rayleigh * rayleigh_m),
    }


def _emulated(scenario: Scenario) -> Overrides:
    own: Overrides = {
        "paths": scenario.paths,
        "path_power_db": scenario.path_power_db,
        "model": scenario.model,
    }
    own |= {"snapshots": scenario.tones or scenario.snapshots, "hold_slots": scenario.looks}
    band_hz = scenario.band_share and scenario.band_share * CARRIER_HZ
    if scenario.tones:
        own["tone_spacing_hz"] = (band_hz or TONES_SPAN_HZ) / scenario.tones
    else:
        own |= {
            "correlation": scenario.correlation,
            "pilots": scenario.pilots,
            "sample_rate_hz": band_hz or None,
        }
    if scenario.drift_deg is not None:
        own |= {"scene": "moving", "drift_deg": scenario.drift_deg}
    return {f"source.{key}": value for key, value in own.items()}
