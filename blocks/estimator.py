"""The path estimator."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import Field, field_validator

from nfrx.batch import Batch
from nfrx.blocks.baselines import BaselineFitter
from nfrx.blocks.facts import Facts
from nfrx.blocks.fitters import Fitter
from nfrx.blocks.gains import GainInspector, sure_gains
from nfrx.blocks.geometry import ArraySettings, MayBeInfinite, RegionSettings
from nfrx.blocks.tracking import TrackingFitter
from nfrx.checks.doubts import FLAWS
from nfrx.errors import InputError
from nfrx.estimators import BASELINES, METHODS, built, method_class
from nfrx.estimators.common.base import Estimator
from nfrx.estimators.common.protocols import (
    AnyEstimator,
    FromArray,
    made,
    name_of,
    takes_looks,
    wants_pilots,
)
from nfrx.estimators.ml.base import Gains
from nfrx.estimators.ml.clkl_ml import ClklMl
from nfrx.estimators.ml.pilot_ml import PilotMl
from nfrx.limits import MAX_LOOKS, MAX_WINDOW
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.stream.block import Block
from nfrx.stream.graphs.registry import imported
from nfrx.text import counted

ALONE_SLOTS = 20  # the paper's scene has a doubt in one slot of a thousand, by chance
PILOT_REFIT_SLOTS = 3  # a walk then loses 0.3 dB
_OURS: tuple[str, ...] = ("pilot-ml", "clkl-ml")
ONLY_FOR = dict.fromkeys(("track", "model_error_db", "holdout", "gains", "refit_slots"), _OURS)
ONLY_FOR["phase"] = ("pilot-ml", *BASELINES)


class PathEstimator(Block):
    """Paths from R, W and N, or from pilots. Only the full-array methods are also given X."""

    changeable = "paths", "gains", "refit_slots"

    array: ArraySettings
    region: RegionSettings
    method: str | Callable[..., Any] = Field(
        "clkl-ml", description=", ".join([*METHODS, "or module:Class"])
    )
    paths: Annotated[int, Field(ge=1)] | Literal["auto"] = Field(3, description="how many")
    track: bool = Field(False, description="start from the last slot, and give each path an id")
    phase: Literal["shared", "free"] = Field(
        "shared", description="of pilots: with free, each slot has its own phase and timing"
    )
    model_error_db: MayBeInfinite = Field(
        float("-inf"), le=0, description="a path this far below the stronger ones is a weak path"
    )
    gains: Gains = Field(
        "fixed", description="of the elements: learnt with the paths, or as they were calibrated"
    )
    refit_slots: int | None = Field(
        None,
        ge=1,
        le=MAX_WINDOW,
        description="the most slots from one fit of a window to the next, with the others "
        f"predicted; unset is {PILOT_REFIT_SLOTS} with pilots, and else 1",
    )
    holdout: bool = Field(True, description="report holdout_db, unless the truth is known")

    def process(
        self, covariance: Batch[Covariance], snapshots: Batch[Snapshots] | None = None
    ) -> Iterator[Batch[Paths]]:
        for paths in self._fitter(covariance, snapshots):
            for slot, doubts in zip(paths.slots, paths.doubts, strict=True):
                for cause, text in doubts.items():
                    self._warn(slot, cause, text)
            if (gains := sure_gains(paths)) is not None:
                self._inspector.look_at(gains)
            yield paths

    def _warn(self, slot: int, cause: str, text: str) -> None:
        """A doubt that stands alone, well into a run, is counted and not explained."""
        is_alone = slot - self._last_doubted.get(cause, 0) > ALONE_SLOTS
        self._last_doubted[cause] = slot
        if self.context.facts.get("truth") and not self.context.facts.get("files"):
            text = text.replace(FLAWS, "")  # an emulated array has none
        whose = f" of user {user}" if (user := self.context.facts.get("user")) else ""
        self.context.warn(cause, f"in slot {slot}{whose}, {text}", quietly=is_alone)

    def take_over(self, earlier: Self, slot: int) -> None:
        self._fitter.take_over(earlier._fitter)

    @field_validator("method")
    @classmethod
    def _lower_case(cls, method: Any) -> Any:
        return method.lower() if isinstance(method, str) and ":" not in method else method

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        counts = str(given.get("method", "clkl-ml")).lower() in (*_OURS, "bf-somp", "ls")
        of_ours = {"model_error_db": -10.0, "phase": "free", "gains": "learn"}
        return {"paths": "auto" if counts else 3} | of_ours

    def unused_inputs(self) -> set[str]:
        return set() if self._needs_elements else {"snapshots"}

    def stays_with_caller(self) -> bool:
        return not isinstance(self.method, str)

    def keeps_state(self, upstream: Facts) -> bool:
        """Unless it was asked for, learning gives way to replicas."""
        learns = self.gains == "learn" and "gains" in self.model_fields_set
        alone = (1, "auto") if name_of(self.estimator) in BASELINES else (1,)
        return self.track or learns or (self.takes_looks and upstream.get("window", 1) not in alone)

    def check(self, upstream: Facts) -> Facts:
        if self._needs_elements and upstream.get("combined"):
            raise Fitter.no_elements(self._name)
        estimator, name = self.estimator, self._name
        for setting, methods in ONLY_FOR.items():
            given = setting in self.model_fields_set and getattr(self, setting) is not False
            if given and name_of(estimator) not in methods:
                raise InputError(
                    f"estimator.{setting} works with {_either(methods)} only, not {name}"
                )
        pilots = self.takes_pilots(upstream)
        if pilots and upstream.get("tones") is False:
            raise Fitter.no_tones(name)
        weights = upstream.get("weights")
        is_switch = weights is not None and (np.count_nonzero(weights, axis=(1, 2)) < 2).all()
        if is_switch and not pilots:
            raise InputError(
                "these weights take one antenna at a time, and unknown symbols then show no phase "
                "between antennas; keep a second chain on one reference antenna, or use pilot-ml "
                "with estimator.phase=shared"
            )
        if isinstance(estimator, Estimator):
            window = upstream.get("window", 1) if self.takes_looks else 1
            looks = MAX_LOOKS if window == "auto" else window
            chains = upstream.get("chains", self.array.built.elements)
            is_one = upstream.get("fixed_weights") or (
                name_of(estimator) in BASELINES and not pilots
            )
            estimator.count_range(chains, 1 if is_one else looks)
        learns = self.gains == "learn" and name_of(estimator) in _OURS and self.replicas == 1
        return {"shared_phase": self.phase == "shared", "learns_gains": learns}

    def start(self) -> None:
        self._forget("_fitter")
        self._forget("_inspector")
        self._fitter.prepare()
        facts = self.context.facts
        is_unasked = "gains" not in self.model_fields_set and self._name in _OURS
        if facts.get("flawed") and self.gains == "fixed" and is_unasked:
            self.context.say("note: the array has flaws; estimator.gains=learn learns them")
        chains, has_pilots = facts.get("chains"), self.takes_pilots(facts) or self._name == "ls"
        if self.paths != "auto" and chains and chains < self.paths and not has_pilots:
            self.context.say(
                f"note: {counted(chains, 'chain')} cannot show the symbols of {self.paths} "
                "independent paths, so even with the true paths, NMSE is about "
                f"{10 * math.log10(1 - chains / self.paths):.1f} dB; judge it by its angles"
            )

    def takes_pilots(self, facts: Mapping[str, Any]) -> bool:
        """Whether the method is given the tones, and not their covariance."""
        is_unaligned = self.phase == "free" and name_of(self.estimator) in BASELINES
        return wants_pilots(self.estimator, facts.get("tones") is not False and not is_unaligned)

    @property
    def _needs_elements(self) -> bool:
        if isinstance(self.method, str) and self.method in METHODS:  # known before the array is
            return issubclass(method_class(self.method), FromArray)
        return isinstance(self.estimator, FromArray)

    @property
    def takes_looks(self) -> bool:
        """Whether the method is given a whole window."""
        return takes_looks(self.estimator)

    @cached_property
    def _inspector(self) -> GainInspector:
        return GainInspector(self.array.built, self.context)

    @cached_property
    def _last_doubted(self) -> dict[str, int]:
        return {}

    @cached_property
    def _name(self) -> str:
        if isinstance(self.method, str):
            return self.method.rpartition(":")[2]
        return name_of(self.estimator)

    @cached_property
    def estimator(self) -> AnyEstimator:
        """The method, made for this array and region."""
        array = self.array.built
        region = self.region.seen_by(array)
        if isinstance(self.method, str) and ":" not in self.method:
            options = {
                key: getattr(self, key)
                for key in ("model_error_db", "phase", "gains")
                if self.method in ONLY_FOR[key] and self.method in _OURS
            }
            return cast(AnyEstimator, built(self.method, array, region, self.paths, options))
        maker = imported(self.method, "method") if isinstance(self.method, str) else self.method
        try:
            estimator = made(maker, array, region, self.paths)
        except InputError:
            raise
        except Exception as error:  # this runs the user's code
            raise InputError(
                f"cannot make the method {self.method!r} from (array, region, paths): "
                f"{type(error).__name__}: {error}"
            ) from error
        if not isinstance(estimator, AnyEstimator):
            raise InputError(
                f"{self.method!r} is no estimator; it needs estimate or estimate_from_pilots or "
                "estimate_from_array"
            )
        return estimator

    @cached_property
    def _fitter(self) -> Fitter:
        estimator, arguments = self.estimator, (self._name, self.array.built, self.context)
        if isinstance(estimator, ClklMl | PilotMl):
            is_measured, is_alone = not self.context.facts.get("truth"), self.replicas == 1
            estimator.learns_amplitude = self.array.amplitude is None and is_measured and is_alone
            estimator.learns_gains &= is_alone
            usual = PILOT_REFIT_SLOTS if isinstance(estimator, PilotMl) else 1
            how = self.track, self.holdout, self.refit_slots or usual
            return TrackingFitter(estimator, *arguments, *how)
        if isinstance(estimator, Estimator) and estimator.name in BASELINES:
            return BaselineFitter(estimator, *arguments, self.phase == "free")
        return Fitter(estimator, *arguments)


def _either(methods: tuple[str, ...]) -> str:
    return f"{', '.join(methods[:-1])} and {methods[-1]}"
