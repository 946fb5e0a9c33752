"""How a study is declared."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from nfrx.channel.reconstruction import StreamMethod as Reconstruction
from nfrx.errors import InputError, unknown
from nfrx.estimators import METHODS
from nfrx.model.array import WaveModel
from nfrx.model.scene import Pilots

TRUTH = "true-geometry"


class Measurement(NamedTuple):
    """A capture of one source, in place of the emulator."""

    settings: Mapping[str, Any]  # those that replay it, source.path included
    truth: str  # a CSV with the angle_deg and range_m of each slot


@dataclass(frozen=True)
class Scenario:
    """What is emulated. The defaults are the paper's."""

    snr_db: float = 10
    elements: int = 64
    chains: int = 8
    snapshots: int = 64
    paths: int = 3
    path_power_db: tuple[float, ...] | None = None
    correlation: float = 0.0
    pilots: Pilots = "gaussian"
    model: WaveModel = "exact"
    angle_deg: tuple[float, float] = (20, 60)
    far_rayleigh: float = 1.0  # ranges run from 0.05 Rayleigh distances to this many
    drift_deg: float | None = None  # makes a trial 30 slots of a moving scene; the last 10 count
    birth: bool = False  # in such a trial, the last path is born as counting begins
    measurement: Measurement | None = None
    looks: int = 1  # a trial is this many slots of one scene, in one window; the last counts
    shape: tuple[int, int] | None = None  # of a panel, in place of the line
    radius_m: float | None = None  # of a circle, with sources in its plane
    whole_view: bool = False  # search it all, wherever the paths are drawn
    tones: int | None = None  # known pilots, in place of snapshots
    band_share: float | None = None  # of the carrier; unset, tones span 100 MHz, and times none
    channels: str | None = None  # a ray tracer's file: its tones, or with none set, its middle one
    benchmark_range_m: float | None = None  # Cui and Dai's benchmark, with all paths this far
    speed_m_s: float | None = None  # of a user in the room, on pilots; trials are as for drift_deg
    phase_error_deg: float = 0.0  # of the elements' gains, as RMS

    @property
    def moves(self) -> bool:
        return self.drift_deg is not None or self.speed_m_s is not None


@dataclass(frozen=True)
class Method:
    """A receiver under test.

    `estimator` is a method's name, "true-geometry", or a callable (array, region, paths) that
    returns an object with `estimate` or `estimate_from_array`. Unset, it is `name`.
    """

    name: str
    estimator: str | Callable[..., Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # keywords for the estimator
    reconstruction: Reconstruction = "ls"
    count_paths: bool = False
    track: bool = False
    combiner: str = "random"  # or "fixed", "steered", or "none" for a chain at every element
    phase_bits: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # any others, named as for --set
    calibrated: bool = False  # whether it is told the elements' gains

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", self.estimator or self.name)
        if isinstance(self.estimator, str) and self.estimator not in (*METHODS, TRUTH):
            raise unknown("method", self.estimator, (*METHODS, TRUTH))
        if self.combiner not in (modes := ("random", "fixed", "steered", "none")):
            raise unknown("combiner", self.combiner, modes)


class Point(NamedTuple):
    """One row of a study's table."""

    method: Method
    variant: str
    value: Any
    scenario: Scenario


@dataclass(frozen=True)
class Study:
    """Each method, in each variant of the scenario, at each value of one of its fields.

    `panels` are the columns to draw. "objective" draws clkl's descent, iteration by iteration.
    """

    name: str
    parameter: str
    values: Sequence[Any]
    methods: Sequence[Method | str]
    scenario: Scenario = Scenario()
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"": {}})
    panels: Sequence[str] = ("nmse_db",)
    title: str = ""
    published: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    most_trials: int | None = None  # for a study whose trials are slow

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w .-]*", self.name):
            raise InputError(f"a study's name is a file's name, so it cannot be {self.name!r}")
        known = [scenario_field.name for scenario_field in fields(Scenario)]
        for key in (self.parameter, *(key for change in self.variants.values() for key in change)):
            if key not in known:
                raise unknown("scenario field", key, known)
        if not (len(self.values) and self.methods):
            raise InputError(f"the study {self.name} needs at least one value and one method")

    def points(self) -> Iterator[Point]:
        for method in self.methods:
            for variant, change in self.variants.items():
                for value in np.asarray(self.values).tolist():
                    scenario = replace(self.scenario, **{**change, self.parameter: value})
                    yield Point(
                        Method(method) if isinstance(method, str) else method,
                        variant,
                        value,
                        scenario,
                    )
