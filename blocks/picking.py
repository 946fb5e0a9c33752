"""The settings that choose among a source's channels and tones."""

from functools import cached_property

import numpy as np
from pydantic import Field, NonNegativeInt

from nfrx.blocks.facts import Facts
from nfrx.blocks.sampled import SampleSource
from nfrx.captures.faults.findings import Finding
from nfrx.captures.faults.tones import ToneOrder, idle_tones, tone_numbers
from nfrx.errors import InputError
from nfrx.numeric import Complex, Integer
from nfrx.text import listed

FIRST_SLOTS = 32  # of a file, that are searched for faults before the run


class PickingSource(SampleSource):
    """A source whose data may hold more than the array's elements and the signal's tones."""

    channels: list[NonNegativeInt] | None = Field(
        None, min_length=1, description="those to keep, counted from 0, in the elements' order"
    )
    tones: list[NonNegativeInt] | None = Field(
        None, min_length=1, description="columns to keep; unset, all that hold a signal"
    )
    tone_order: ToneOrder = Field(
        "centred", description="with tone_spacing_hz: the carrier is column N//2, or for fft, 0"
    )

    def check(self, upstream: Facts) -> Facts:
        if self.tone_order != "centred" and self.tone_spacing_hz is None:
            raise InputError("source.tone_order goes with source.tone_spacing_hz; set that too")
        return super().check(upstream)

    def kept_channels(self, count: int) -> Integer:
        """Of so many."""
        return _picked("channels", self.channels, count)

    def kept_tones(self, slots: Complex) -> Integer:
        """Of the columns of some first slots (slots × channels × tones)."""
        kept = _picked("tones", self.tones, slots.shape[2])
        return kept if self.tones else np.delete(kept, idle_tones(slots))

    @cached_property
    def findings(self) -> list[Finding]:
        """What is amiss with all of the data, as far as that is known before the run."""
        return []

    def _standing_doubts(self, slots: int) -> list[str]:
        """Those that every slot gets. They are counted for so many."""
        for key, text, _ in self.findings:
            self.context.warn(key, text, slots)
        return [finding.key for finding in self.findings]

    def _tone_numbers(self) -> Integer:
        return tone_numbers(self.snapshots, self.tone_order)

    def _warn_of_idle_tones(self, kept: Integer, count: int) -> None:
        if self.tones is None and len(idle := np.delete(np.arange(count), kept)):
            self.context.warn(
                "idle_tones",
                f"{listed('tone', idle.tolist())}: empty, stuck or between the teeth of a comb, "
                "and so left out; source.tones chooses which to keep",
            )


def _picked(name: str, wanted: list[int] | None, count: int) -> Integer:
    if wanted and (max(wanted) >= count or len(set(wanted)) < len(wanted)):
        raise InputError(
            f"source.{name} counts the {count:,} {name} from 0 to {count - 1:,}, and takes each "
            "at most once"
        )
    return np.array(wanted or range(count))
