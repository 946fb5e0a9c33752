"""The source that puts noise on a ray tracer's channels."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, PositiveInt

from nfrx.blocks.facts import Facts
from nfrx.blocks.picking import FIRST_SLOTS, PickingSource
from nfrx.blocks.sampled import Made, SyntheticSource
from nfrx.captures.faults.findings import Finding, of_elements, of_places
from nfrx.captures.formats.traced import Traced, open_traced
from nfrx.envelope import Skip
from nfrx.errors import InputError
from nfrx.numeric import Integer
from nfrx.stream.block import Tables


class ChannelFile(SyntheticSource, PickingSource):
    """Noise-free channels over tones, which are the truth. Each drop has unit mean power."""

    path: Path = Field(description="H (drops × elements × tones), or a tensor of Sionna's cfr()")
    variable: str | None = Field(None, description="which array of the file; unset is H")
    index: str | int | None = Field(None, description='picks from more axes, as in ":,:,:,0"')
    hold_slots: PositiveInt = Field(
        4, description="how long each drop lasts; or each step of a time axis, by default 1"
    )

    def process(self, slots: range) -> Iterator[Made | Skip]:
        return map(self._slot, slots)

    def _slot(self, slot: int) -> Made | Skip:
        drop, step = self._drop_and_step(slot)
        if (channel := self._file.channel(drop, step)) is None:
            self.context.warn(
                "empty_drops", f"drop {drop} has no power, or NaN; its slots are skipped"
            )
            return Skip(slot=slot)
        jitter, late_s = self._jitter(slot)
        paths = self._file.paths(drop, step, self.array.built.is_line)
        if "delay_s" in paths:
            paths["delay_s"] = paths["delay_s"] + late_s
        paths["doubts"] = [self._standing_doubts(1)]
        return self._in_noise(slot, jitter * channel[None, self._rows], paths, self._columns)

    def length(self) -> int:
        return self._file.drops * self._file.steps * self.hold_slots

    def hints(self) -> Tables:
        file = self._file
        array: dict[str, Any] = {
            "elements": len(self.channels or range(file.elements)),
            "carrier_hz": file.carrier_hz,
        }
        places = file.positions_m
        if places is not None and not self.array.is_placed and self.array.shape is None:
            array["positions_m"] = places[self._rows] if self.channels else places
        own: dict[str, Any] = {
            "snapshots": file.tones,
            "offset_hz": None if self.tone_spacing_hz else file.offset_hz,
        }
        own["hold_slots"] = 1 if file.steps > 1 else None
        return {"self": own, "array": array} | self._for_echoes()

    def check(self, upstream: Facts) -> Facts:
        if self.offsets is None:
            raise InputError(
                f"{self.path} does not say where its {self._file.tones} tones are; set "
                "source.tone_spacing_hz or source.offset_hz"
            )
        shape = len(self._rows), self._file.tones
        wanted = self.array.built.elements, self.snapshots
        if shape != wanted:
            raise InputError(
                f"{self.path} has {shape[0]} elements and {shape[1]} tones, but the settings have "
                f"{wanted[0]} and {wanted[1]}; check array.elements and source.snapshots"
                + ". With two polarisations, source.channels picks one"
                * (shape[0] == 2 * wanted[0])
            )
        offset_hz, files = self.offsets[self._columns], [str(self.path.expanduser())]
        return super().check(upstream) | {"offset_hz": offset_hz, "files": files}

    def start(self) -> None:
        super().start()
        self._warn_of_idle_tones(self._columns, self._file.tones)
        if self._file.note:
            self.context.say(self._file.note)
        if self._is_sionnas_panel:
            self.context.say(
                "taking the panel as Sionna counts it, down each column from the top; "
                "source.channels gives any other order"
            )

    @cached_property
    def findings(self) -> list[Finding]:
        array, file = self.array.built, self._file
        found = list(of_places(array.points_m))
        drops = [file.channel(drop, 0) for drop in range(min(file.drops, FIRST_SLOTS))]
        if channels := [x[self._rows][:, self._columns] for x in drops if x is not None]:
            assert self.offsets is not None
            found += of_elements(array, np.array(channels), self.offsets[self._columns])
        return found

    @cached_property
    def _rows(self) -> Integer:
        """The file's elements, in the array's order."""
        rows = self.kept_channels(self._file.elements)
        if self._is_sionnas_panel and self.array.shape:
            return rows.reshape(self.array.shape).T[::-1].ravel()
        return rows

    @cached_property
    def _columns(self) -> Integer:
        """Nothing is stuck in a channel that has no noise, so only the empty tones are idle."""
        channel = self._file.channel(0, 0)
        live = np.ones(self._file.tones) if channel is None else channel.any(axis=0)
        return self.kept_tones(np.reshape(live, (1, 1, -1)).astype(complex))

    @property
    def _is_sionnas_panel(self) -> bool:
        """Whole, or one polarisation of it. Channels in any other order are the user's own."""
        kept = self.kept_channels(self._file.elements)
        is_panel = self.array.shape is not None and self.array.known_elements == len(kept)
        is_part = len(kept) < self._file.elements and (np.diff(kept) > 0).all()
        return self._file.is_sionna and is_panel and bool(is_part or not self.channels)

    def _drop_and_step(self, slot: int) -> tuple[int, int]:
        """Studies override this, to choose by trial."""
        return divmod(slot // self.hold_slots, self._file.steps)

    @cached_property
    def _file(self) -> Traced:
        return open_traced(self.path, self.variable, self.array.known_elements, self.index)
