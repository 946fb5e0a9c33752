"""What the sources of samples share."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.blocks.geometry import ArraySettings
from nfrx.captures.tables.loading import load_weights
from nfrx.errors import InputError
from nfrx.limits import MAX_MESSAGE_BYTES, MAX_SNAPSHOTS
from nfrx.messages import Reference, Snapshots
from nfrx.numeric import Complex, energy
from nfrx.stream.block import Facts, Source, Tables
from nfrx.stream.envelope import Skip

_MAX_ENERGY = 1e140  # past this, a covariance would overflow


class SampleSource(Source):
    """A source of slots from an array."""

    array: ArraySettings
    snapshots: int = Field(64, ge=1, le=MAX_SNAPSHOTS, description="in a slot")

    def check(self, upstream: Facts) -> Facts:
        elements = self.array.built.elements
        if 8 * elements * self.snapshots > MAX_MESSAGE_BYTES:
            raise InputError(
                f"a slot of {elements:,} × {self.snapshots:,} samples is past the limit of 64 MiB "
                "a message; lower source.snapshots"
            )
        return {"elements": elements}


class MeasuredSource(SampleSource):
    """A source of measured samples: of every element, or of the chains behind given weights."""

    weights: Any = Field(
        None, description="W (M×K, or a stack that cycles), if the channels are RF chains"
    )
    swap_iq: bool = Field(False, description="exchange I and Q")
    remove_dc: bool = Field(False, description="subtract each channel's mean in each slot")

    @cached_property
    def stack(self) -> Complex | None:
        return None if self.weights is None else load_weights(self.weights, "source.weights")

    @property
    def cycles(self) -> bool:
        return self.stack is not None and len(self.stack) > 1

    def hints(self) -> Tables:
        tables: Tables = {"estimator": {"paths": "auto", "model_error_db": -10.0}}
        return tables | ({} if self.stack is None else {"array": {"elements": self.stack.shape[1]}})

    def check(self, upstream: Facts) -> Facts:
        if self.remove_dc and self.snapshots == 1:
            raise InputError("source.remove_dc would erase a slot of one snapshot; turn it off")
        return super().check(upstream) | ({} if self.stack is None else self._chains(self.stack[0]))

    def _chains(self, weights: Complex) -> Facts:
        if len(weights) != self.array.built.elements:
            raise InputError(
                f"source.weights has shape {weights.shape}, but the array has "
                f"{self.array.built.elements} elements; weights are elements × chains"
            )
        return {"combined": True, "chains": weights.shape[1], "fixed_weights": not self.cycles}

    def _messages(
        self, slot: int, samples: Complex, weights: Complex | None, time: float | None = None
    ) -> tuple[Snapshots, Reference] | Skip:
        if not energy(samples) < _MAX_ENERGY:
            text = f"slot {slot} holds NaN, infinite or huge samples; such slots are skipped"
            self.context.warn("nan_slots", text)
            return Skip(slot=slot)
        if self.swap_iq:
            samples = 1j * samples.conj()
        if self.remove_dc:
            samples = np.ascontiguousarray(samples)
            samples = samples - samples.mean(axis=1, keepdims=True)
        snapshots = Snapshots(slot=slot, time=time, samples=samples, weights=weights)
        if weights is not None:
            return snapshots, Reference(slot=slot)
        return snapshots, Reference(slot=slot, name="capture", channel=snapshots.samples)
