"""The path estimator."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

import nfrx
from nfrx.blocks.geometry import ArraySettings, MayBeInfinite, RegionSettings
from nfrx.bounds import crb
from nfrx.errors import InputError
from nfrx.estimators import METHODS, make_estimator, method_class
from nfrx.estimators.base import FullArrayEstimator
from nfrx.fit import Fit
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.model.region import Region
from nfrx.stream.block import Block, Facts


class PathEstimator(Block):
    """Paths from R, W and N. Only the full-array methods are also given X."""

    array: ArraySettings
    region: RegionSettings
    method: str = Field("clkl-ml", description=", ".join(METHODS))
    paths: Annotated[int, Field(ge=1)] | Literal["auto"] = Field(
        3, description="how many; unset, the emulator's own count, and auto for measured data"
    )
    track: bool = Field(False, description="start from the last slot, and give each path an id")
    model_error_db: MayBeInfinite = Field(
        float("-inf"), le=0, description="least share of power for a further path; -10 if measured"
    )

    @field_validator("method")
    @classmethod
    def _lower_case(cls, method: str) -> str:
        return method.lower()

    def unused_inputs(self) -> set[str]:
        return set() if self._needs_elements else {"snapshots"}

    def check(self, upstream: Facts) -> Facts:
        if self._needs_elements and upstream.get("combined"):
            raise self._no_elements()
        if self.method != "clkl-ml" and (self.track or "model_error_db" in self.model_fields_set):
            setting = "track" if self.track else "model_error_db"
            raise InputError(f"estimator.{setting} works with clkl-ml only, not {self.method}")
        self._estimator.count_range(upstream.get("chains", self.array.built.elements))
        return {}

    def start(self) -> None:
        if self.method == "clkl-ml":
            self._estimator.compile()
        _ = self._estimate  # import now, not in the first slot

    def process(self, covariance: Covariance, snapshots: Snapshots | None = None) -> Paths:
        if snapshots is None:
            fit = self._estimate(covariance.covariance, covariance.weights, covariance.snapshots)
        elif snapshots.weights is None:
            fit = self._estimate(snapshots.samples, covariance.weights)
        else:
            raise self._no_elements()
        if fit.angle_std_deg is None:
            fit = self._with_deviations(fit, covariance)
        return Paths(slot=covariance.slot, method=self.method, **vars(fit))

    def _with_deviations(self, fit: Fit, seen: Covariance) -> Fit:
        """The bound at the fit: what the data allow, which a coarser method may not reach."""
        noise = max(fit.noise_power, 1e-9 * fit.power.sum()) or 1.0
        paths = fit.angle_deg, fit.range_m, fit.power
        bound = crb(self.array.built, seen.weights, *paths, noise, seen.snapshots, "exact")
        return replace(fit, angle_std_deg=bound.angle_deg, range_std_m=bound.range_m)

    def _no_elements(self) -> InputError:
        return InputError(
            f"{self.method} needs the full array's samples X, but this source has only the "
            "combined chains Y; use clkl-ml, clkl or p-somp"
        )

    @cached_property
    def _needs_elements(self) -> bool:
        return issubclass(method_class(self.method), FullArrayEstimator)

    @cached_property
    def _estimator(self) -> Any:
        array = self.array.built
        options = {"model_error_db": self.model_error_db} if self.method == "clkl-ml" else {}
        region = self.region.within(Region.whole_view(array))
        return make_estimator(self.method, array, region, self.paths, **options)

    @cached_property
    def _estimate(self) -> Any:
        if self._needs_elements:
            return self._estimator.estimate_from_array
        return nfrx.Tracker(self._estimator).update if self.track else self._estimator.estimate
