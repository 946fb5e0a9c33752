"""The sink that saves what a learned estimator is trained on."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings
from nfrx.errors import InputError
from nfrx.messages import Combined, Reference
from nfrx.stream.block import Block

CHUNK_BYTES = 2**18  # a quarter of HDF5's cache for each dataset


class TrainingSink(Block):
    """Saves an HDF5 file whose datasets Y, W, H, noise_power and slot have a row for each slot."""

    array: ArraySettings
    path: Path = Field(description="the .h5 file")

    def check(self, upstream: Facts) -> Facts:
        if not upstream.get("truth"):
            raise InputError(
                "a training set needs the true channel, which only an emulated run has; "
                "--save-combined keeps Y and W of a capture"
            )
        return {}

    def start(self) -> None:
        self.context.claim(self.path)

    def process(self, combined: Batch[Combined], reference: Batch[Reference]) -> None:
        if not self._file:  # it has been closed
            return
        if "slot" not in self._file:
            self._describe(combined)
        signals = {"Y": combined.samples, "W": combined.weights, "H": reference.channel}
        rows = {name: np.asarray(x, np.complex64) for name, x in signals.items()}
        rows |= {"noise_power": np.array(reference.noise_power, float)}
        rows |= {"slot": np.array(combined.slots)}
        if "Y" in self._file and self._file["Y"].shape[1:] != rows["Y"].shape[1:]:
            text = f"the chains changed in slot {combined.slots[0]}, so {self.path} ends before it"
            self.context.warn("cut_files", text)
            self._file.close()
            return
        for name, new in rows.items():
            self._append(name, new)

    def stop(self) -> None:
        if "_file" in vars(self):
            self._file.close()

    def _describe(self, combined: Batch[Combined]) -> None:
        array = self.array.built
        self._file["positions_m"], self._file["carrier_hz"] = array.points_m, array.carrier_hz
        if combined.offset_hz is not None:
            self._file["offset_hz"] = combined.offset_hz

    def _append(self, name: str, rows: Any) -> None:
        if name not in self._file:
            shape, count = rows.shape[1:], max(CHUNK_BYTES // rows[0].nbytes, 1)
            self._file.create_dataset(
                name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=(count, *shape)
            )
        dataset = self._file[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows

    @cached_property
    def _file(self) -> Any:
        import h5py

        return h5py.File(self.path.expanduser(), "w", locking=False)  # the run holds the lock
