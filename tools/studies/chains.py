"""The flowgraph of one method in one scenario."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import default_rng

from nfrx.blocks.estimator import ONLY_FOR
from nfrx.blocks.geometry import ArraySettings
from nfrx.errors import InputError
from nfrx.estimators import BASELINES, built, method_class
from nfrx.estimators.common.base import PathCount
from nfrx.estimators.common.protocols import made
from nfrx.model.array import Array
from nfrx.model.flaws import gain_errors
from nfrx.model.region import Region
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.studies import sources
from nfrx.tools.studies.study import NEAR_RAYLEIGH, TRUTH, Method, Scenario

CARRIER_HZ, TONES_SPAN_HZ = 28e9, 100e6
Overrides = dict[str, Any]

_ON_THE_TRUTH = {
    "edges": [
        "source -> combiner -> accumulator -> estimator -> reconstructor",
        "combiner -> reconstructor",
        "source -> estimator -> combiner",
    ],
    "combiner": {"block": "combiner"},
    "accumulator": {"block": "accumulator"},
    "estimator": {"block": "true-geometry", "pools": True},
    "reconstructor": {"block": "reconstructor"},
}


def chain_of(scenario: Scenario, method: Method) -> Flowgraph:
    if method.estimator == TRUTH and scenario.draw:
        raise InputError(f"{TRUTH} needs the paths, and Scenario.draw gives none; leave it out")
    graph = Flowgraph(_ON_THE_TRUTH if method.estimator == TRUTH else {"include": "receiver"})
    given = {key: x for key, x in scenario.settings.items() if _applies(key, method)}
    given |= method.settings
    settings = _source(scenario) | {"reconstructor.method": method.reconstruction}
    settings["accumulator.window"] = scenario.looks
    if scenario.phase_error_deg and method.calibrated:  # the emulator's array then has these gains
        gains = gain_errors(default_rng(0), (_elements(scenario),), 0, scenario.phase_error_deg)
        settings["array.calibration"] = gains
    elif scenario.phase_error_deg:
        settings["source.phase_error_deg"] = scenario.phase_error_deg
    if method.combiner == "none":
        settings["combiner.weights"] = np.eye(_elements(scenario))
    elif not scenario.benchmark_range_m:
        settings |= {"combiner.mode": method.combiner, "combiner.rf_chains": scenario.chains}
        settings["combiner.phase_bits"] = method.phase_bits
    if method.estimator != TRUTH:
        settings |= _receiver(scenario, method, given)
    elif scenario.benchmark_range_m:  # no block reads a region
        settings = {key: x for key, x in settings.items() if not key.startswith("region.")}
    return graph.set(settings | given)


def _applies(setting: str, method: Method) -> bool:
    """A scenario's setting of the estimator leaves alone the methods that have no such thing."""
    table, _, key = setting.partition(".")
    if table != "estimator":
        return True
    return method.estimator != TRUTH and method.estimator in ONLY_FOR.get(key, [method.estimator])


def _elements(scenario: Scenario) -> int:
    return math.prod(scenario.shape or [scenario.elements])


def _receiver(scenario: Scenario, method: Method, given: Overrides) -> Overrides:
    estimator, options = method.estimator, dict(method.options)
    settings: Overrides = {"estimator.track": method.track, "estimator.holdout": False}
    can_count = isinstance(estimator, str) and method_class(estimator).counts_paths
    counts = method.count_paths or (can_count and scenario.draw is not None)
    settings["estimator.paths"] = "auto" if counts else scenario.paths
    if estimator in ONLY_FOR["refit_slots"]:  # a study is of accuracy
        settings["estimator.refit_slots"] = 1
    has_jitter = given.get("source.timing_jitter_s") is not None
    if estimator in BASELINES:  # none of them follows a Doppler
        settings["estimator.phase"] = "free" if has_jitter or scenario.speed_m_s else "shared"
    elif isinstance(estimator, str):  # the block passes no options to a method that is a callable
        own = {"estimator.phase": "free"} if has_jitter else {}
        for key in ("phase", "gains", "model_error_db"):
            if (value := (own | given).get(f"estimator.{key}")) and estimator in ONLY_FOR[key]:
                options[key] = value
    make: Callable[..., Any] = partial(_built_in, str(estimator), options)
    if callable(estimator):
        make = partial(estimator, **options) if options else estimator
    return settings | {
        "estimator.method": partial(_in_whole_view, make) if scenario.whole_view else make
    }


def _built_in(
    method: str, options: Overrides, array: Array, region: Region, paths: PathCount
) -> Any:
    return built(method, array, region, paths, options)


def _in_whole_view(make: Callable[..., Any], array: Array, region: Region, paths: PathCount) -> Any:
    return made(make, array, Region.whole_view(array), paths)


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
    if scenario.draw:
        tones = scenario.tones or sources.as_channels(scenario.draw(default_rng(0))).shape[2]
        own = {"block": sources.OwnChannels, "draw": scenario.draw, "hold_slots": scenario.looks}
        own |= {"snapshots": tones, "tone_spacing_hz": _band_hz(scenario) / tones}
        return snr | _array(scenario) | {f"source.{key}": x for key, x in own.items()}
    if scenario.speed_m_s is not None:
        room = {"source.block": "room", "source.speed_m_s": scenario.speed_m_s, **snr}
        return room | _array(scenario)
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
    source = {"source.block": sources.StudyEmulator, **snr}
    return source | _array(scenario) | _region(scenario) | _emulated(scenario)


def _array(scenario: Scenario) -> Overrides:
    settings: Overrides = {"array.carrier_hz": _carrier_hz(scenario)}
    if scenario.shape:
        return settings | {"array.shape": scenario.shape}
    settings["array.elements"] = scenario.elements
    return settings | ({"array.radius_m": scenario.radius_m} if scenario.radius_m else {})


def _region(scenario: Scenario) -> Overrides:
    """That is searched. With `range_m`, it reaches from the array to the far field."""
    named = (_array(scenario) | dict(scenario.settings)).items()
    own = {key.removeprefix("array."): x for key, x in named if key.startswith("array.")}
    array, settings = ArraySettings.parse("array", own).built, Overrides()
    if scenario.radius_m:
        settings["region.elevation_deg"] = 0, 0
    elif array.is_line:
        rayleighs = np.array([NEAR_RAYLEIGH, scenario.far_rayleigh])
        settings["region.angle_deg"] = scenario.angle_deg
        settings["region.range_m"] = (rayleighs * array.rayleigh_distance_m).tolist()
    if scenario.range_m is not None:
        settings["region.range_m"] = min(array.aperture_m, _ranges_m(scenario)[0]), math.inf
    return settings


def _ranges_m(scenario: Scenario) -> list[float]:
    return [float(x) for x in np.resize(np.array(scenario.range_m), 2)]


def _carrier_hz(scenario: Scenario) -> Any:
    return scenario.settings.get("array.carrier_hz", CARRIER_HZ)


def _band_hz(scenario: Scenario) -> Any:
    return scenario.band_share * _carrier_hz(scenario) if scenario.band_share else TONES_SPAN_HZ


def _emulated(scenario: Scenario) -> Overrides:
    own: Overrides = {
        "paths": scenario.paths,
        "path_power_db": scenario.path_power_db,
        "model": scenario.model,
        "birth": scenario.birth,
        "range_m": None if scenario.range_m is None else _ranges_m(scenario),
        "partly_seen": scenario.partly_seen,
    }
    own |= {"snapshots": scenario.tones or scenario.snapshots, "hold_slots": scenario.looks}
    if scenario.tones:
        own["tone_spacing_hz"] = _band_hz(scenario) / scenario.tones
    else:
        own |= {
            "correlation": scenario.correlation,
            "pilots": scenario.pilots,
            "sample_rate_hz": _band_hz(scenario) if scenario.band_share else None,
        }
    if scenario.drift_deg is not None:
        own |= {"scene": "moving", "drift_deg": scenario.drift_deg}
    return {f"source.{key}": value for key, value in own.items()}
