"""The sinks that save samples as SigMF."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from nfrx.blocks.accumulator import CovarianceAccumulator
from nfrx.blocks.combiner import HybridCombiner
from nfrx.blocks.estimator import PathEstimator
from nfrx.blocks.geometry import ArraySettings, RegionSettings
from nfrx.blocks.precoder import Precoder
from nfrx.blocks.reconstructor import ChannelReconstructor
from nfrx.captures.tables.loading import load_pilots, load_weights
from nfrx.captures.writers.recording import SigmfWriter, recording_paths
from nfrx.estimators import METHODS
from nfrx.messages import Combined, Snapshots
from nfrx.stream.block import Block, Tables
from nfrx.stream.graphs.branches import pattern_of

_RECEIVER: dict[str, type[Block]] = {
    "combiner": HybridCombiner,
    "accumulator": CovarianceAccumulator,
    "estimator": PathEstimator,
    "reconstructor": ChannelReconstructor,
}


class _SigmfSink(Block):
    records_settings = True
    keeps_combiner: ClassVar[bool]

    array: ArraySettings
    region: RegionSettings
    path: Path = Field(description="the recording's name, with or without a SigMF suffix")

    def start(self) -> None:
        for path in recording_paths(self.path):
            self.context.claim(path)

    def stop(self) -> None:
        self._writer.close()
        if not self._writer.slots:
            self.context.say(f"no slot arrived, so nothing was recorded as {self.path}")

    @cached_property
    def _writer(self) -> SigmfWriter:
        array, run = self.array.built, self.context.run
        tables = {
            name: {key: field.default for key, field in cls.model_fields.items()}
            | self._table(name)
            for name, cls in _RECEIVER.items()
        }
        if str(tables["estimator"]["method"]).lower() not in METHODS:
            self.context.say(
                "a recording cannot name code, so give its replay estimator.method again"
            )
            del tables["estimator"]["method"]
        parts = {"gains": array.gains, "noise_covariance": array.noise_covariance}
        calibration = {name: part for name, part in parts.items() if part is not None}
        tables["array"] = {"speed_m_s": array.speed_m_s, "calibration": calibration or None}
        is_emulated = self.context.facts.get("truth")  # its replay counts as measured data
        tables["array"]["amplitude"] = array.amplitude if is_emulated else self.array.amplitude
        tables["region"], tables["run"] = self.region.model_dump(), {"seed": run.seed}
        tables["source"] = {"slot_interval_s": self.context.facts.get("slot_interval_s")}
        tables |= {"meter": self._table("meter")} | self._of_users()
        if (precoder := self._table("precoder")).get("block") == "precoder":
            tables["precoder"] = {"method": Precoder.model_fields["method"].default} | precoder
        if not self.keeps_combiner:
            tables["combiner"] = tables["ofdm"] = {}
        elif (weights := tables["combiner"].get("weights")) is not None:
            tables["combiner"]["weights"] = load_weights(weights, "combiner.weights")
        return SigmfWriter(self.path.expanduser(), array, tables)

    def _table(self, name: str) -> dict[str, Any]:
        """Of a block, or of its first copy."""
        return next((x for key, x in self.context.tables.items() if pattern_of(key) == name), {})

    def _of_users(self) -> Tables:
        """A recording cannot name a file, so it holds any pilots itself."""
        tables = {name: self._table(name) for name in ("ofdm", "users")}
        return {
            name: {
                key: load_pilots(x) if key.endswith(".pilot_symbols") and x is not None else x
                for key, x in table.items()
            }
            for name, table in tables.items()
            if "block" not in table
        }


class Recorder(_SigmfSink):
    """Saves a run's input, with the geometry and the settings that replay it."""

    keeps_combiner = True
    lossless: ClassVar = True

    def process(self, snapshots: Snapshots) -> None:
        self._writer.write(snapshots)


class CombinedSink(_SigmfSink):
    """Saves Y with its weights, as a hybrid front end would have captured it."""

    keeps_combiner = False

    def process(self, combined: Combined) -> None:
        self._writer.write(combined)
