"""The covariance accumulator."""

from functools import cached_property

from pydantic import Field

from nfrx.messages import Combined, Covariance
from nfrx.model.covariance import CovarianceWindow
from nfrx.stream.block import Block


class CovarianceAccumulator(Block):
    """Sample covariance R = YYᴴ/N of the last `window` slots that share a combiner."""

    window: int = Field(1, ge=1, le=4096, description="slots averaged")

    def start(self) -> None:
        if self.window > 1 and self.context.facts.get("fixed_weights") is False:
            self.context.warn(
                "idle_window",
                "accumulator.window averages only slots that share a combiner, and this one "
                "changes; use --set combiner.mode=fixed",
            )

    def process(self, combined: Combined) -> Covariance:
        slot, weights = combined.slot, combined.weights
        covariance, snapshots = self._window.add(slot, combined.samples, weights)
        return Covariance(slot=slot, covariance=covariance, weights=weights, snapshots=snapshots)

    @cached_property
    def _window(self) -> CovarianceWindow:
        return CovarianceWindow(self.window)
