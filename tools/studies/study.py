"""How a study is declared."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from nfrx.channel.reconstruction import StreamMethod as Reconstruction
from nfrx.errors import InputError, unknown
from nfrx.estimators import METHODS
from nfrx.model.array import WaveModel
from nfrx.model.scene import Pilots

TRUTH = "true-geometry"
NEAR_RAYLEIGH = 0.05  # the paper's nearest range, in Rayleigh distances
# A scenario derives other things from these, so the setting stands for the field.
_FIELD_OF = {
    "source.snr_db": "snr_db",
    "array.elements": "elements",
    "combiner.rf_chains": "chains",
    "source.paths": "paths",
    "accumulator.window": "looks",
}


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
    range_m: float | tuple[float, float] | None = None  # where paths are drawn, and not sought
    partly_seen: float = 0.0  # the chance that only a part of the array sees a path
    draw: Callable[[Generator], Any] | None = None  # (slots ×) elements × tones, of your own
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)  # named as for --set

    def __post_init__(self) -> None:
        if self.far_rayleigh < NEAR_RAYLEIGH:
            raise InputError(
                f"far_rayleigh cannot be {self.far_rayleigh}, since paths begin at {NEAR_RAYLEIGH} "
                "Rayleigh distances; Scenario.range_m draws them nearer"
            )
        if self.range_m is not None:
            span = np.ravel(self.range_m)
            if span.dtype.kind not in "iuf" or len(span) > 2 or not 0 < span[0] <= span[-1]:
                raise InputError(f"range_m must be metres, or (near, far), not {self.range_m!r}")
        if not 0 <= self.partly_seen <= 1:
            raise InputError(f"partly_seen is a chance from 0 to 1, not {self.partly_seen}")
        others = "draw", "channels", "measurement", "speed_m_s", "benchmark_range_m"
        given = [name for name in others if getattr(self, name) is not None]
        if self.draw is not None and self.drift_deg is not None:
            raise InputError("a scenario with draw has its own motion; unset drift_deg")
        if given and (self.range_m is not None or self.partly_seen):
            raise InputError(f"range_m and partly_seen are for drawn paths, and not for {given[0]}")
        if self.draw is not None and len(given) > 1:
            raise InputError(f"a scenario takes its channels from draw or {given[1]}; keep one")

    @property
    def moves(self) -> bool:
        return self.drift_deg is not None or self.speed_m_s is not None

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """With other values of some fields, and of some settings, whose names have a dot."""
        settings: dict[str, Any] = {}
        own: dict[str, Any] = {"settings": settings}
        for name, value in {**self.settings, **changes}.items():
            name = _FIELD_OF.get(name, name) if isinstance(value, int | float) else name
            (settings if "." in name else own)[name] = value
        return replace(self, **own)


@dataclass(frozen=True)
class Method:
    """A receiver under test.

    `estimator` is a method's name, "true-geometry", or a callable (array, region, paths) that
    returns an object with `estimate`, `estimate_from_pilots` or `estimate_from_array`. Those give
    an nfrx.Fit, or Ĥ itself. Unset, it is `name`.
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
    """Each method, in each variant of the scenario, at each value of a field or a setting.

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
            if key not in known and "." not in key:
                raise unknown("scenario field", key, known)
        if not (len(self.values) and self.methods):
            raise InputError(f"the study {self.name} needs at least one value and one method")

    def points(self) -> Iterator[Point]:
        for method in self.methods:
            for variant, change in self.variants.items():
                for value in map(_plain, self.values):
                    scenario = self.scenario.changed({**change, self.parameter: value})
                    yield Point(
                        Method(method) if isinstance(method, str) else method,
                        variant,
                        value,
                        scenario,
                    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
