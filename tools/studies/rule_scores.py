"""How the receiver does in one trial of a scene, with all its rules or without one."""

import logging
import math
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from nfrx.accuracy.metrics import nmse_db
from nfrx.errors import InputError, RunError
from nfrx.estimators.ml.clkl_ml import ClklMl
from nfrx.estimators.ml.pilot_ml import PilotMl
from nfrx.messages import Result
from nfrx.model.scene import with_noise
from nfrx.numeric import Complex
from nfrx.rules import Rules, in_force
from nfrx.stream.running.receiving import receive
from nfrx.tools.studies.rule_removals import WITHOUT
from nfrx.tools.studies.rule_scenes import SCENES, TONES_HZ, Case

BY_NAME = {name: scene for scenes in SCENES.values() for name, scene in scenes.items()}
NEAR_BEAMS = 0.25  # a path within this share of a beamwidth of a true one is right
BARS = 3  # and so is one within this many of its error bars, if it is also within a beamwidth


class Score(NamedTuple):
    """Of one trial. Its first slots count too, since many rules are about how a window begins."""

    nmse_db: float
    false_sureness: float  # the share of the slots that are wrong, and have no doubt
    false_doubt: float  # the share that are right, and have one
    misjudged_db: float  # how far the expected NMSE is from the NMSE
    cpu_s: float


def score_without(rule: str | None, scene: str, trial: int, seed: int) -> Score:
    """With no rule named, it has them all. If the receiver then fails, every figure is NaN."""
    if rule is None:
        return _score(scene, Rules(), trial, seed)
    try:
        return _score(scene, replace(Rules(), **{rule: WITHOUT[rule]}), trial, seed)
    except (InputError, RunError):
        return Score(*[math.nan] * len(Score._fields))


def rules_met(scene: str, trial: int, seed: int) -> list[str]:
    """The rules that a trial reads. Taking out any other cannot change that trial."""
    read: set[str] = set()

    class Watched(Rules):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    _score(scene, Watched(), trial, seed)
    return sorted(read & WITHOUT.keys())


def _score(scene: str, rules: Rules, trial: int, seed: int) -> Score:
    _prepare()
    case, samples = _drawn(scene, trial, seed)
    settings = {"array.carrier_hz": case.array.carrier_hz, "run.seed": trial, **case.settings}
    settings |= {"array.positions_m": case.array.positions_m, "source.layout": "channel-time"}
    if case.has_pilots:
        settings |= {"estimator.method": "pilot-ml", "source.offset_hz": TONES_HZ}
    began_s = time.process_time()
    with in_force(rules), _without_notes():
        results = list(receive(samples, settings))
    cpu_s = time.process_time() - began_s

    levels_db = np.array([nmse_db(each.channel, case.channel[each.slot]) for each in results])
    expected_db = np.array([each.expected_nmse_db for each in results], float)
    is_right = np.array([_is_right(case, each) for each in results])
    is_sure = np.array([not each.doubts for each in results])
    return Score(
        float(levels_db.mean()),
        float(np.mean(is_sure & ~is_right)),
        float(np.mean(is_right & ~is_sure)),
        float(np.abs(expected_db - levels_db).mean()),
        cpu_s,
    )


def _is_right(case: Case, result: Result) -> bool:
    """Whether its strongest path is a true one, and it has not split a lone source."""
    if not 0 < len(result.paths) <= (case.sources or math.inf):
        return not result.paths and not result.doubts
    path = max(result.paths, key=lambda path: path["power"])
    error_deg = np.abs(path["angle_deg"] - case.angle_deg[result.slot]).min()
    beam_deg = math.degrees(case.array.wavelength_m / case.array.aperture_m)
    reach_deg = BARS * (path["angle_std_deg"] or math.inf)
    is_near = error_deg < np.clip(reach_deg, NEAR_BEAMS * beam_deg, beam_deg)
    return bool(is_near and path.get("id", 0) < (case.sources or math.inf))


@lru_cache(16)
def _drawn(scene: str, trial: int, seed: int) -> tuple[Case, Complex]:
    rng = np.random.default_rng([seed, trial, zlib.crc32(scene.encode())])
    case = BY_NAME[scene](rng)
    return case, with_noise(rng, case.array, case.channel, 10 ** (-case.snr_db / 10))


@cache
def _prepare() -> None:
    """Load the kernels, so that no trial is charged for that."""
    ClklMl.compile()
    PilotMl.compile()


@contextmanager
def _without_notes() -> Iterator[None]:
    logger = logging.getLogger("nfrx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
