"""Blocks that a user might write, and some that fail on purpose."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import nfrx
from nfrx import Batch
from nfrx.envelope import Skip
from nfrx.messages import Combined, Message, Reference, Snapshots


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


class Scan:
    """An estimator: the best whole degree, at 2 m."""

    def __init__(self, array, region, paths):
        self.steering = array.steering(np.arange(180), 2)

    def estimate(self, covariance, combiner, snapshots):
        atoms = combiner.conj().T @ self.steering
        power = np.sum(atoms.conj() * (covariance @ atoms), 0).real / np.sum(abs(atoms) ** 2, 0)
        return nfrx.Fit(np.array([float(power.argmax())]), np.array([2.0]), np.ones(1), 0.1)


class Recital(nfrx.Source):
    """Three slots of a source in the middle of the region."""

    array: nfrx.ArraySettings
    region: nfrx.RegionSettings

    def process(self, slot: int) -> tuple[Snapshots, Reference]:
        if slot == 3:
            raise EOFError
        noise = self.context.rng(slot, "noise").normal(size=(self.array.built.elements + 1, 128))
        steering = self.array.built.steering(np.mean(self.region.angle_deg), 5)
        x = steering * noise.view(complex)[0] + 0.1 * noise.view(complex)[1:]
        return Snapshots(slot=slot, samples=x), Reference(slot=slot)


class Guess:
    """An estimator that does not look."""

    def __init__(self, array, region, paths, angle_deg=90.0):
        self.angle_deg = angle_deg

    def estimate(self, covariance, combiner, snapshots):
        return nfrx.Fit(np.array([self.angle_deg]), np.array([5.0]), np.ones(1), 0.1)


class Cut(nfrx.Source):
    """Slots of three paths, in batches that begin at `cuts`. Their shape changes twice."""

    array: nfrx.ArraySettings
    cuts: list[int]
    gaps: list[int]
    is_still: bool

    def process(self, slots: range) -> Iterator[tuple[Batch[Snapshots], Batch[Reference]] | Skip]:
        stop = min(n for n in (*self.cuts, *self.gaps, 20, 35, slots.stop) if n > slots.start)
        slots = range(slots.start, stop)
        if slots.start in self.gaps:
            yield Skip(slot=slots.start)
        else:
            x = np.array([self._samples(slot) for slot in slots])
            yield Batch(Snapshots, slots, samples=x), Batch(Reference, slots, channel=x)

    def _samples(self, slot):
        rng, columns = self.context.rng(slot, "x"), 48 if 20 <= slot < 35 else 64
        angle_deg = np.array([50, 100, 130]) + (
            0.02 * slot if self.is_still else rng.normal(0, 9, 3)
        )
        steering = self.array.built.steering(angle_deg, 3) * [1, 1, slot % 30 > 9]
        white = rng.normal(size=(len(steering) + 3, 2 * columns)).view(complex)
        return (steering @ white[:3] + 0.3 * white[3:]).astype(np.complex64)


class Louder(nfrx.Block):
    """Written for one slot."""

    def process(self, combined: Combined) -> Combined:
        return Combined(slot=combined.slot, samples=2 * combined.samples, weights=combined.weights)


class Evens(nfrx.Block):
    """Written for batches. It leaves the odd slots out, and tells the size of each batch."""

    def process(self, tick: Batch[Tick]) -> Iterator[Batch[Number]]:
        for slot in tick.slots[tick.slots.start % 2 :: 2]:
            yield Batch(Number, range(slot, slot + 1), value=len(tick))


class Bulk(nfrx.Block):
    """Makes 256 KiB for each slot."""

    def process(self, tick: Batch[Tick]) -> tuple[Batch[Snapshots], Batch[Number]]:
        samples = np.empty((len(tick), 128, 128), complex)
        return Batch(Snapshots, tick.slots, samples=samples), Batch(
            Number, tick.slots, value=len(tick)
        )


class Counter(Guess):
    """An estimator that takes looks, and gives their number as its angle."""

    takes_looks = True

    def estimate(self, covariance, combiner, snapshots):
        assert (len(covariance), snapshots) == (len(combiner), 64)
        return nfrx.Fit(np.array([float(len(covariance))]), np.array([5.0]), np.ones(1), 0.1)


@dataclass(frozen=True, kw_only=True)
class Level(Message):
    reported: ClassVar = True
    peak: np.ndarray  # with no axes
    first: np.ndarray


class Levels(nfrx.Block):
    def process(self, combined: Combined) -> Level:
        y = combined.samples
        return Level(slot=combined.slot, peak=np.array(np.abs(y).max()), first=y[:2, 0])


class ToTones(nfrx.Block):
    def process(self, combined: Combined) -> Combined:
        tones, offset_hz = np.fft.fft(combined.samples), np.fft.fftfreq(64, 1e-6)
        return Combined(
            slot=combined.slot, samples=tones, weights=combined.weights, offset_hz=offset_hz
        )


class FailsAt(nfrx.Block):
    slot: int

    def process(self, combined: Combined) -> Combined:
        if combined.slot == self.slot:
            raise ZeroDivisionError("on purpose")
        return combined
