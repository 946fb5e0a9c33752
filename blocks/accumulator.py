"""The covariance accumulator."""

from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.limits import MAX_WINDOW
from nfrx.messages import Combined, Covariance
from nfrx.model.covariance import CovarianceWindow, independent_snapshots, sample_covariance
from nfrx.records import unchecked
from nfrx.stream.block import Block


class CovarianceAccumulator(Block):
    """Sample covariance R = YYᴴ/N, and the window of slots that are fitted together."""

    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | Literal["auto"] = Field(
        1, description="slots pooled, whatever their W; auto keeps those that agree with the newest"
    )

    def process(self, combined: Combined) -> Covariance:
        y, weights = combined.samples, combined.weights
        own = covariance = sample_covariance(y)
        snapshots = y.shape[1]
        if self._averages:
            covariance, snapshots = self._alike.add(combined.slot, own, snapshots, weights)
        independent = independent_snapshots(y) if self._is_measured else y.shape[1]
        # A block that was written before there were tones drops them, so the source's own stand in.
        facts = self.context.facts
        offset_hz = facts.get("offset_hz") if combined.offset_hz is None else combined.offset_hz
        rate_hz = combined.sample_rate_hz or facts.get("sample_rate_hz")
        wide = rate_hz is not None and rate_hz > facts.get("narrow_below_hz", 0)
        return unchecked(
            Covariance,
            slot=combined.slot,
            covariance=covariance,
            weights=weights,
            snapshots=snapshots,
            window=None if self.window == 1 else self.window,
            newest=None if covariance is own else own,
            newest_snapshots=None if independent == snapshots else independent,
            samples=y if wide or offset_hz is not None else None,
            offset_hz=offset_hz,
            sample_rate_hz=rate_hz if wide else None,
        )

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"window": "auto"}

    def check(self, upstream: Facts) -> Facts:
        return {"window": self.window}

    def start(self) -> None:
        self.__dict__.pop("_alike", None)  # each run begins with no past

    def keeps_state(self, upstream: Facts) -> bool:
        return self._averages

    @cached_property
    def _averages(self) -> bool:
        return self.window not in (1, "auto")

    @cached_property
    def _alike(self) -> CovarianceWindow:
        return CovarianceWindow(int(self.window))

    @cached_property
    def _is_measured(self) -> bool:
        return not self.context.facts.get("truth")
