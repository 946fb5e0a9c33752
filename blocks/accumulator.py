"""The covariance accumulator."""

from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, column_spacing
from nfrx.limits import MAX_WINDOW
from nfrx.messages import Combined, Covariance
from nfrx.model.covariance import independent_snapshots, sample_covariance
from nfrx.model.recent import Recent
from nfrx.numeric import Complex
from nfrx.stream.block import Block


class CovarianceAccumulator(Block):
    """Sample covariance R = YYᴴ/N, and the window of slots that are fitted together."""

    changeable = ("window",)

    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | Literal["auto"] = Field(
        1, description="slots pooled, whatever their W; auto keeps those that agree with the newest"
    )

    def process(self, combined: Batch[Combined]) -> Batch[Covariance]:
        y, weights, facts = combined.samples, combined.weights, self.context.facts
        own = covariance = sample_covariance(y)
        snapshots = [int(y.shape[2])] * len(y)
        independent = snapshots if facts.get("truth") else independent_snapshots(y)
        if self._averages:
            each = zip(combined.slots, own, snapshots, weights, strict=True)
            means = [self._mean_with(*slot) for slot in each]
            covariance, snapshots = np.array([mean for mean, _ in means]), [n for _, n in means]
        offset_hz, rate_hz = column_spacing(combined, self.context)
        wide = rate_hz is not None and rate_hz > facts.get("narrow_below_hz", 0)
        return Batch(
            Covariance,
            combined.slots,
            covariance=covariance,
            weights=weights,
            snapshots=snapshots,
            window=None if self.window == 1 else self.window,
            newest=own if self._averages else None,
            newest_snapshots=[
                None if n == m else n for n, m in zip(independent, snapshots, strict=True)
            ],
            samples=y if wide or offset_hz is not None else None,
            offset_hz=offset_hz,
            sample_rate_hz=rate_hz if wide else None,
        )

    def _mean_with(
        self, slot: int, covariance: Complex, snapshots: int, weights: Complex
    ) -> tuple[Complex, int]:
        """The window's mean R, as far back as W is the same, and the snapshots behind it."""
        self._alike.add(slot, covariance, int(self.window), kind=weights.tobytes())
        return np.mean(list(self._alike), axis=0), snapshots * len(self._alike)

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"window": "auto"}

    def check(self, upstream: Facts) -> Facts:
        return {"window": self.window}

    def start(self) -> None:
        self._forget("_alike")

    def keeps_state(self, upstream: Facts) -> bool:
        return self._averages

    @cached_property
    def _averages(self) -> bool:
        return self.window not in (1, "auto")

    @cached_property
    def _alike(self) -> Recent[Complex]:
        return Recent()
