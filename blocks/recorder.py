"""The sinks that save samples as SigMF."""

from functools import cached_property
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from nfrx.blocks.geometry import ArraySettings, RegionSettings
from nfrx.captures.formats.recorded_settings import KEPT
from nfrx.captures.tables.loading import load_weights
from nfrx.captures.writers.recording import SigmfWriter, recording_paths
from nfrx.messages import Combined, Snapshots
from nfrx.stream.block import Block


class _SigmfSink(Block):
    keeps_combiner: ClassVar[bool]

    array: ArraySettings
    region: RegionSettings
    path: Path = Field(description="the recording's name, with or without a SigMF suffix")

    def start(self) -> None:
        for path in recording_paths(self.path):
            self.context.check_output(path)

    def stop(self) -> None:
        self._writer.close()
        if not self._writer.slots:
            self.context.say(f"no slot arrived, so nothing was recorded as {self.path}")

    @cached_property
    def _writer(self) -> SigmfWriter:
        array, run = self.array.built, self.context.run
        tables = {name: dict(self.context.tables.get(name, {})) for name in KEPT}
        parts = {"gains": array.gains, "noise_covariance": array.noise_covariance}
        calibration = {name: part for name, part in parts.items() if part is not None}
        tables["array"] = {"speed_m_s": array.speed_m_s, "calibration": calibration or None}
        tables["region"], tables["run"] = self.region.model_dump(), {"seed": run.seed}
        if not self.keeps_combiner:
            tables["combiner"] = {}
        elif (weights := tables["combiner"].get("weights")) is not None:
            tables["combiner"]["weights"] = load_weights(weights, "combiner.weights")
        return SigmfWriter(self.path.expanduser(), array, tables)


class Recorder(_SigmfSink):
    """Saves a run's input, with the geometry and the settings that replay it."""

    keeps_combiner = True

    def process(self, snapshots: Snapshots) -> None:
        self._writer.write(snapshots.slot, snapshots.samples, snapshots.weights)


class CombinedSink(_SigmfSink):
    """Saves Y with its weights, as a hybrid front end would have captured it."""

    keeps_combiner = False

    def process(self, combined: Combined) -> None:
        self._writer.write(combined.slot, combined.samples, combined.weights)
