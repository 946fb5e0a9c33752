"""The trials of one point. Every method meets the same slots, which depend on the seed alone."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.blocks.capture import CaptureSource
from nfrx.blocks.sampled import SampleSource
from nfrx.captures.tables.csv_table import read_csv
from nfrx.errors import InputError
from nfrx.fit import Fit
from nfrx.model.scene import Scene
from nfrx.numeric import Complex, Real
from nfrx.stream.running.inline import Inline, Made
from nfrx.tools.studies.chains import chain_of
from nfrx.tools.studies.sources import SETTLING_SLOTS
from nfrx.tools.studies.study import Method, Scenario

COUNTED_SLOTS = 10


@dataclass
class Outcome:
    """One slot that counts."""

    scene: Scene
    channel: Complex
    samples: Complex  # X
    offset_hz: Real | None
    looks: Complex  # the weights of the trial's last slots, G×M×K
    fit: Fit
    estimate: Complex  # Ĥ
    runtime_s: float

    @property
    def weights(self) -> Complex:
        return np.asarray(self.looks[-1])


class Bench:
    """One method in one scenario, as a chain of the receiver's own blocks."""

    def __init__(self, scenario: Scenario, method: Method) -> None:
        self.scenario, self.method = scenario, method
        self.noise_power = 10 ** (-scenario.snr_db / 10)
        self._chain = Inline(chain_of(scenario, method).check(), say=lambda text: None)
        blocks = self._chain.graph.blocks
        self.estimator: Any = getattr(blocks["estimator"], "estimator", None)
        source = blocks["source"]
        assert isinstance(source, SampleSource)
        self.array = source.array.built
        self._places = None
        if scenario.measurement and isinstance(source, CaptureSource):
            self._places = _places(Path(scenario.measurement.truth), source.slots_held)

    def trials(self, seed: int) -> Iterator[list[Outcome]]:
        """The slots that count in each: one, a window's last, or a moving scene's last ten."""
        scenario = self.scenario
        if not scenario.moves and scenario.looks == 1 and not scenario.channels:
            for number, made in enumerate(self._chain.slots(seed)):
                yield [self._outcome(made, [made], number)]
        slots, counted = (
            (SETTLING_SLOTS + COUNTED_SLOTS, COUNTED_SLOTS)
            if scenario.moves
            else (scenario.looks, 1)
        )
        for number in count():
            with closing(self._chain.slots((seed << 24) + number)) as run:
                past: list[Made] = []
                outcomes = []
                for index, made in enumerate(islice(run, slots)):
                    past = [*past, made][-scenario.looks :]
                    outcomes += (
                        [self._outcome(made, past, index)] if index >= slots - counted else []
                    )
            yield outcomes

    def _outcome(self, made: Made, looks: list[Made], number: int) -> Outcome:
        if ("reconstructor", "channel") not in made or made["source", "reference"].channel is None:
            raise InputError(
                "this study needs finite samples of every element; use another capture"
            )
        truth, snapshots = made["source", "reference"], made["source", "snapshots"]
        scene = Scene(*(getattr(truth, key) for key in Scene._fields))
        if self._places is not None:
            angle_deg, range_m = self._places[number % len(self._places), :, None]
            scene = Scene(angle_deg, range_m, np.ones(1))
        elif truth.power is None:
            scene = Scene(*np.zeros((3, 0)))
        return Outcome(
            scene,
            truth.channel,
            snapshots.samples,
            snapshots.offset_hz,
            np.array([look["combiner", "combined"].weights for look in looks]),
            made["estimator", "paths"],
            made["reconstructor", "channel"].channel,
            math.nan if self.estimator is None else self._chain.compute_s["estimator"],
        )


def _places(path: Path, slots: int) -> Real:
    """The angle and range of a capture's one source, in each of its slots."""
    values, headings = read_csv(path)[:2]
    if not {"angle_deg", "range_m"} <= {*headings} or len(values) != slots:
        raise InputError(
            f"{path} needs columns headed angle_deg and range_m, and a row for each of the "
            f"capture's {slots:,} slots"
        )
    return values[:, [headings.index("angle_deg"), headings.index("range_m")]].real
