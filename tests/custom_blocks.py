"""Blocks that a user might write, and some that fail on purpose."""

import os
import time
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import nfrx
from nfrx.messages import Message, Reference, Snapshots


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
