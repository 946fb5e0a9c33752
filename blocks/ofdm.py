"""The [ofdm] and [users] tables, and the blocks that they add to the receiver."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field, NonNegativeInt

from nfrx.captures.tables.loading import load_pilots
from nfrx.errors import InputError
from nfrx.limits import MAX_PERIOD_SAMPLES, MAX_SNAPSHOTS, MAX_USER_TONES
from nfrx.numeric import Complex
from nfrx.stream.block import Tables
from nfrx.stream.settings import Settings, Shared
from nfrx.uplink.sounding import LEAST_SRS_TONES, ROOTS, SHIFTS, Listener, Sounding, srs


class OfdmSettings(Shared):
    """With these, a capture is raw OFDM. One period holds one sounding, and is one slot."""

    reserves_name = False

    fft_size: int | None = Field(None, ge=16, le=MAX_SNAPSHOTS, description="samples in a symbol")
    prefix_samples: int | None = Field(None, ge=4, description="of the sounding's cyclic prefix")
    period_samples: int | None = Field(
        None, le=MAX_PERIOD_SAMPLES, description="from one sounding to the next"
    )

    @cached_property
    def sizes(self) -> tuple[int, int, int] | None:
        """All three, or None if the capture is not OFDM."""
        size, prefix, period = self.fft_size, self.prefix_samples, self.period_samples
        if size is prefix is period is None:
            return None
        if size is None or prefix is None or period is None:
            lacking = next(key for key, value in self if value is None)
            raise InputError(f"ofdm.{lacking} is not set; `nfrx inspect` proposes it")
        if not prefix < size <= period - prefix:
            raise InputError(
                "ofdm.period_samples must hold ofdm.fft_size and ofdm.prefix_samples, and the "
                "prefix must be the shorter of those"
            )
        return size, prefix, period

    @property
    def required_sizes(self) -> tuple[int, int, int]:
        """All three, for a block that can only make or take OFDM."""
        if self.sizes is None:
            raise InputError("this block needs ofdm.fft_size, and the rest of [ofdm]")
        return self.sizes


class User(Settings):
    """Where a user sounds, and what it sends."""

    first_subcarrier: int = Field(
        ge=-MAX_SNAPSHOTS, le=MAX_SNAPSHOTS, description="counted from the carrier"
    )
    tones: int = Field(ge=8, le=MAX_USER_TONES, description="how many it sounds on")
    comb: int = Field(1, ge=1, le=1024, description="subcarriers from one of its tones to the next")
    cyclic_shift: NonNegativeInt = Field(0, description="of 8, 12 or 6, on a comb of 2, 4 or 8")
    srs_id: NonNegativeInt | None = Field(None, description="of 3GPP's sounding signal")
    pilot_symbols: Any = Field(None, description="or any others: a list or a file")

    def sounding(self, name: str) -> Sounding:
        """With neither kind of pilots, they are all 1."""
        shifts, tone = SHIFTS.get(self.comb, 1), np.arange(self.tones)
        if self.cyclic_shift >= shifts:
            raise InputError(
                f"users.{name}.cyclic_shift must be below {shifts} on a comb of {self.comb}; combs "
                "of 2, 4 and 8 have 8, 12 and 6 shifts"
            )
        shift = np.exp(2j * np.pi * tone * self.cyclic_shift / shifts)
        return Sounding(self.first_subcarrier + self.comb * tone, self._base(name) * shift)

    def _base(self, name: str) -> Any:
        if self.srs_id is not None and self.pilot_symbols is not None:
            raise InputError(f"users.{name} has both srs_id and pilot_symbols; keep one")
        if self.srs_id is not None and self.tones < LEAST_SRS_TONES:
            raise InputError(
                f"3GPP's formula needs {LEAST_SRS_TONES} tones; give users.{name}.pilot_symbols"
            )
        if self.pilot_symbols is None:
            return 1 if self.srs_id is None else srs(self.tones, self.srs_id)
        pilots = load_pilots(self.pilot_symbols)
        if len(pilots) != self.tones or not pilots.all():
            raise InputError(
                f"users.{name}.pilot_symbols has {np.count_nonzero(pilots)} symbols that are not "
                f"zero, among {len(pilots)}; give one for each of its {self.tones} tones"
            )
        return pilots


class UsersSettings(Shared):
    """Each user's settings are named users.NAME.KEY, and each user gets a receiver."""

    reserves_name = False

    named: dict[str, User] = {}  # noqa: RUF012

    @classmethod
    def parse(cls, table: str, values: Mapping[str, Any]) -> Self:
        each: Tables = {}
        for setting, value in values.items():
            name, _, key = setting.partition(".")
            if not (key and re.fullmatch(r"[\w-]+", name)):
                raise InputError(
                    f"a user's setting is named as in users.a.tones, with a name of letters and "
                    f"digits, and not {table}.{setting:.60}"
                )
            each.setdefault(name, {})[key] = value
        return cls(named={name: User.parse(f"{table}.{name}", own) for name, own in each.items()})

    @cached_property
    def listeners(self) -> dict[str, Listener]:
        soundings = {name: user.sounding(name) for name, user in self.named.items()}
        listeners = {
            name: Listener(own, [other for other in soundings.values() if other is not own])
            for name, own in soundings.items()
        }
        for name, listener in listeners.items():
            if listener.gap * len(listener.own.pilots) < 2:
                raise InputError(
                    f"user {name} shares its tones with another that it cannot be told from; give "
                    "each its own first_subcarrier, cyclic_shift or pilots"
                )
        return listeners

    def other_sequence(self, name: str, received: Complex) -> str | None:
        """Which sounding signal a user's tones hold (channels × tones), if it is not anyone's."""
        user, listener = self.named[name], self.listeners[name]
        taken = {
            each.srs_id % ROOTS
            for each in self.named.values()
            if each.srs_id is not None and each.first_subcarrier == user.first_subcarrier
        }
        peaks = {
            srs_id: listener.sharpness(
                received / user.model_copy(update={"srs_id": srs_id}).sounding(name).pilots
            )
            for srs_id in (range(ROOTS) if user.srs_id is not None else ())
        }
        best = max(peaks, key=peaks.__getitem__, default=None)
        if best is None or best in taken or not peaks[best]:
            return None
        return (
            f"users.{name}.srs_id is {user.srs_id}, but its tones hold the sequence of {best}; "
            "set it to that"
        )


def uplink_wiring(tables: Tables) -> dict[str, Any]:
    """What [ofdm], [users] and [precoder] add to the receiver, as a graph file would say it."""
    asked = {
        name
        for name in ("ofdm", "users", "precoder")
        if tables.get(name) and "block" not in tables[name]
    }
    edges: list[str] = []
    graph: dict[str, Any] = {"edges": edges}
    if "ofdm" in asked:
        graph["demodulator"] = {"block": "demodulator"}
        edges += ["source -> demodulator -> combiner", "demodulator -> estimator"]
    if "users" in asked:
        graph |= {"user": {"block": "user", "name": "{}"}, "meter": {"locate": True}}
        graph["estimator"] = {"method": "pilot-ml"}
        graph["repeat"] = {"user": list(UsersSettings.parse("users", tables["users"]).named)}
        edges += [
            "combiner -> user -> accumulator",
            "source -> user",
            "user -> reconstructor",
            "user -> meter",
        ]
        if str(tables.get("combiner", {}).get("mode")).lower() == "steered":
            graph["gatherer"] = {"block": "gatherer"}
            edges.append("estimator -> gatherer -> combiner")
    if "precoder" in asked:
        graph["precoder"] = {"block": "precoder"}
        graph["meter"] = graph.get("meter", {}) | {"rates": True}
        edges += [
            "estimator -> precoder -> meter",
            f"{'user' if 'users' in asked else 'source'} -> precoder",
        ]
    return graph if asked else {}
