"""SigMF recordings, whole after every slot, so that a kill loses at most the slot being written."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.formats import recorded_settings
from nfrx.captures.formats.sigmf import SUFFIX
from nfrx.captures.formats.sigmf_meta import RECORDING_VERSION
from nfrx.captures.writers.growing import GrowingFile, StackWriter
from nfrx.errors import InputError
from nfrx.messages import Combined, Snapshots
from nfrx.model.array import Array
from nfrx.numeric import Complex, Real


def recording_paths(name: Path) -> tuple[Path, Path, Path]:
    """A recording's metadata, data and weights, from its name with or without a SigMF suffix."""
    base = SUFFIX.sub("", os.fspath(name))
    return Path(f"{base}.sigmf-meta"), Path(f"{base}.sigmf-data"), Path(f"{base}.weights.npy")


class SigmfWriter:
    """A SigMF recording. Nothing is touched until the first slot, which sets the shape and type."""

    _TAIL = b"\n]}\n"

    def __init__(self, name: Path, array: Array, settings: recorded_settings.Tables) -> None:
        self._paths, self._array, self._settings = recording_paths(name), array, settings
        self._files: tuple[GrowingFile, GrowingFile] | None = None
        self._stack: StackWriter | None = None
        self._next_slot = self.slots = 0

    def write(self, message: Snapshots | Combined) -> None:
        """Add one slot: what describes it first, and its samples last."""
        slot, samples, weights = message.slot, message.samples, message.weights
        if self._files is None:
            self._files = self._begin(message)
        elif (
            samples.shape != self._like.shape
            or (weights is None) != (self._stack is None)
            or not _same(message.offset_hz, self._offset_hz)
        ):
            raise InputError(
                "the stream changed its shape or its tones, so it cannot go on in one recording"
            )
        elif slot != self._next_slot:
            segment = f",\n{self._segment(slot, samples.shape[1])}".encode()
            self._files[0].write(segment + self._TAIL, self._files[0].size - len(self._TAIL))
        if self._stack is not None and weights is not None:
            self._add_weights(self._stack, weights)
        self._files[1].write(samples.T.astype(self._like.dtype, copy=False).tobytes())
        self._next_slot, self.slots = slot + 1, self.slots + 1

    def close(self) -> None:
        for file in (*(self._files or ()), self._stack):
            if file is not None:
                file.close()

    def _begin(self, message: Snapshots | Combined) -> tuple[GrowingFile, GrowingFile]:
        slot, samples, weights = message.slot, message.samples, message.weights
        self._offset_hz = message.offset_hz
        double = samples.dtype == np.complex128
        self._like = np.empty_like(samples, "<c16" if double else "<c8")
        header: dict[str, Any] = {
            "core:datatype": "cf64_le" if double else "cf32_le",
            "core:version": "1.2.0",
            "core:num_channels": len(samples),
            "core:recorder": "nfrx",
            "core:extensions": [
                {"name": name, "version": "1.0.0", "optional": True} for name in ("spatial", "nfrx")
            ],
            "spatial:num_elements": self._array.elements,
            "spatial:channel_index": 0,
            "nfrx:version": RECORDING_VERSION,
            "nfrx:snapshots": samples.shape[1],
            "nfrx:first_slot": slot,
            "nfrx:settings": recorded_settings.to_json(self._settings),
        }
        if message.offset_hz is not None:
            header["nfrx:offset_hz"] = message.offset_hz.tolist()
        if message.sample_rate_hz is not None:
            header["core:sample_rate"] = message.sample_rate_hz
        data = GrowingFile(self._paths[1])
        if weights is not None:
            header["nfrx:weights"] = self._paths[2].name
            self._stack = StackWriter(self._paths[2])
        # A line lies along y, as the extension has it.
        points = self._array.points_m[:, [1, 0, 2] if self._array.is_line else [0, 1, 2]]
        geometry = [{"point": point} for point in (points + 0.0).tolist()]
        segment = self._segment(slot, samples.shape[1], {"spatial:element_geometry": geometry})
        fields = ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in header.items()
        )
        meta = GrowingFile(self._paths[0])
        # The captures come last, so that one small write can add another.
        text = f'{{"global": {{\n{fields}\n}},\n"annotations": [],\n"captures": [\n{segment}'
        meta.write(text.encode() + self._TAIL)
        return meta, data

    def _segment(self, slot: int, snapshots: int, more: dict[str, Any] | None = None) -> str:
        fields = {
            "core:sample_start": self.slots * snapshots,
            "core:global_index": slot * snapshots,
            "core:frequency": self._array.carrier_hz,
        }
        return "  " + json.dumps(fields | (more or {}))

    def _add_weights(self, stack: StackWriter, weights: Complex) -> None:
        """The stack holds one W for as long as that is all there has been, and then one a slot."""
        if stack.count == 1 and np.array_equal(weights, stack.first):
            return
        while stack.count < self.slots:
            stack.append(stack.first)
        stack.append(weights)


def _same(one: Real | None, other: Real | None) -> bool:
    return one is other or (one is not None and other is not None and np.array_equal(one, other))
