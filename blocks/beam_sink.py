"""The sink that saves the precoder's beams."""

import tempfile
import zipfile
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import Field

from nfrx.captures.writers.growing import StackWriter
from nfrx.messages import Beams
from nfrx.stream.block import Block


class BeamSink(Block):
    """Saves an .npz: offset_hz and users, and a row of slot, analogue and digital for each slot."""

    path: Path = Field(description="the .npz file")

    _last: Beams | None = None

    def start(self) -> None:
        self.context.claim(self.path)

    def process(self, beams: Beams) -> None:
        self._last = beams
        for name, writer in self._writers.items():
            row = np.asarray(getattr(beams, name))
            writer.append(row if name == "slot" else row.astype(np.complex64))

    def stop(self) -> None:
        if self._last is None:
            return
        with self._folder as folder, zipfile.ZipFile(self.path.expanduser(), "w") as archive:
            for writer in self._writers.values():
                writer.close()
            np.save(Path(folder, "offset_hz.npy"), self._last.offset_hz)
            np.save(Path(folder, "users.npy"), [user or "" for user in self._last.users])
            for part in Path(folder).iterdir():
                archive.write(part, part.name)

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        """The stacks grow here, so that the run's memory does not."""
        return tempfile.TemporaryDirectory(prefix="nfrx-")

    @cached_property
    def _writers(self) -> dict[str, StackWriter]:
        names = "slot", "analogue", "digital"
        return {name: StackWriter(Path(self._folder.name, f"{name}.npy")) for name in names}
