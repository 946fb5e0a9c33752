"""Blocks that a user might write, and some that fail on purpose."""

import os
import time
from dataclasses import dataclass
from typing import ClassVar

import nfrx
from nfrx.messages import Message


@dataclass(frozen=True, kw_only=True)
class Number(Message):
    reported: ClassVar = True
    value: int


@dataclass(frozen=True, kw_only=True)
class Tick(Message):
    value: int


class Count(nfrx.Source):
    def process(self, slot: int) -> Tick:
        return Tick(slot=slot, value=slot)


class Work(nfrx.Block):
    sleep_s: float = 0.0
    raise_at: int = -1
    die_at: int = -1
    withhold: int = -1

    def process(self, tick: Tick) -> Number | None:
        time.sleep(self.sleep_s)
        if tick.slot == self.raise_at:
            raise ZeroDivisionError("on purpose")
        if tick.slot == self.die_at:
            os.kill(os.getpid(), 9)
        return None if tick.slot == self.withhold else Number(slot=tick.slot, value=tick.value)


class Echo(nfrx.Block):
    """Passes on the number that came back, or -1 before any has."""

    lag: int = 3

    def lags(self):
        return {"late": self.lag}

    def process(self, tick: Tick, late: Number | None) -> Tick:
        return Tick(slot=tick.slot, value=-1 if late is None else late.slot)
