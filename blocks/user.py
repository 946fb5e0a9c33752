"""The block that begins each user's receiver."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.ofdm import OfdmSettings, UsersSettings
from nfrx.errors import InputError, unknown
from nfrx.messages import TRUE_KEYS, Combined, Reference
from nfrx.model.whitening import Whitener
from nfrx.numeric import Complex, Integer, Real
from nfrx.stream.block import Block
from nfrx.uplink.separation import Separator
from nfrx.uplink.sounding import Listener

_USUAL_SIZES = 128, 9, 137  # 3GPP's normal prefix, for a capture that is tones already


class UserTones(Block):
    """One user's tones, without its pilots and the other users. [users] adds one for each."""

    array: ArraySettings
    ofdm: OfdmSettings
    users: UsersSettings
    name: str = Field(description="whose")

    def process(self, combined: Combined, reference: Reference) -> tuple[Combined, Reference]:
        if combined.offset_hz is None:
            raise _no_tones()
        columns, slot = self._columns(combined.offset_hz), combined.slot
        tones = self._alone(slot, combined.samples[:, columns], combined.weights)
        doubts = [*(reference.doubts or ()), *["silent_user"] * (not tones.any())]
        offset_hz = combined.offset_hz[columns]
        own = Reference(
            slot=slot,
            user=self.name,
            offset_hz=offset_hz,
            slot_interval_s=reference.slot_interval_s,
            doubts=doubts or None,
            **self._truth(reference),
        )
        return Combined(
            slot=slot, samples=tones, weights=combined.weights, offset_hz=offset_hz
        ), own

    def _alone(self, slot: int, received: Complex, weights: Complex) -> Complex:
        """They are zero where the user is silent, so that the estimator passes over the slot."""
        tones = received / self._listener.own.pilots
        transform = self._whiten(weights, np.vecdot(tones, tones).tolist()).transform
        white = transform @ tones
        noise, delay = self._listener.hear(white) if len(white) else (0.0, None)
        if delay is None:
            self.context.warn("silent_user", self._why_silent(slot, transform @ received))
            return np.zeros_like(tones)
        if not self._listener.sharers:
            return tones
        return np.linalg.pinv(transform) @ self._separate(
            white, noise, self.context.rng(slot, f"user {self.name}")
        )

    def _why_silent(self, slot: int, received: Complex) -> str:
        is_first = "silent_user" not in self.context.warnings
        if is_first and len(received) and (text := self.users.other_sequence(self.name, received)):
            return text
        return (
            f"user {self.name} is silent in slot {slot}. If it is not, check its first_subcarrier, "
            "comb, cyclic_shift and pilots"
        )

    def _truth(self, reference: Reference) -> dict[str, Any]:
        """An emulator gives every user's tones side by side, and each one's paths in turn."""
        if reference.name != "truth" or reference.channel is None:
            return {}
        index, users = list(self.users.named).index(self.name), self.users.named.values()
        first, stop = np.cumsum([0, *(user.tones for user in users)])[index : index + 2]
        paths = {key: getattr(reference, key) for key in TRUE_KEYS}
        own = {key: np.split(x, len(users))[index] for key, x in paths.items() if x is not None}
        return own | {
            "name": "truth",
            "channel": reference.channel[:, first:stop],
            "noise_power": reference.noise_power,
        }

    def check(self, upstream: Facts) -> Facts:
        if self.name not in self.users.listeners:
            raise unknown("user", self.name, self.users.named)
        facts: Facts = {"user": self.name, "users": len(self.users.named), "tones": True}
        if "offset_hz" in upstream:
            facts["offset_hz"] = upstream["offset_hz"][self._columns(upstream["offset_hz"])]
        elif upstream.get("tones") is False:
            raise _no_tones()
        return facts

    def _columns(self, offset_hz: Real) -> Integer:
        """Subcarriers count in the least step between two columns."""
        numbers = np.rint(offset_hz / np.diff(np.unique(offset_hz)).min(initial=np.inf))
        wanted, order = self._listener.own.subcarriers, numbers.argsort()
        columns = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
        if len(lacking := wanted[numbers[columns] != wanted]):
            raise InputError(
                f"user {self.name} sounds on subcarrier {lacking[0]}, and the capture has no such "
                f"tone: it has {len(numbers)}, from {numbers.min():.0f} to {numbers.max():.0f}. "
                "Check its first_subcarrier, tones and comb"
            )
        return np.asarray(columns)

    @property
    def _listener(self) -> Listener:
        return self.users.listeners[self.name]

    @cached_property
    def _separate(self) -> Separator:
        size, prefix, _ = self.ofdm.sizes or _USUAL_SIZES
        return Separator(self._listener, prefix / size)

    @cached_property
    def _whiten(self) -> Whitener:
        return Whitener(self.array.built)


def _no_tones() -> InputError:
    return InputError(
        "[users] needs tones; set [ofdm] for raw samples, or source.tone_spacing_hz if the columns "
        "are subcarriers already"
    )
