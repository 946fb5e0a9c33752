"""The trials of one point. Every method meets the same slots, which depend on the seed alone."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from nfrx.blocks.capture import CaptureSource
from nfrx.blocks.estimator import PathEstimator
from nfrx.blocks.sampled import SampleSource
from nfrx.captures.tables.csv_table import read_csv
from nfrx.errors import InputError
from nfrx.estimators import BASELINES
from nfrx.estimators.common.protocols import FromArray
from nfrx.fit import Fit
from nfrx.messages import Reference
from nfrx.model.scene import Scene
from nfrx.numeric import Complex, Real
from nfrx.stream.running.local import LocalRun
from nfrx.tools.studies.chains import chain_of
from nfrx.tools.studies.sources import SETTLING_SLOTS
from nfrx.tools.studies.study import Method, Scenario

COUNTED_SLOTS = 10
_OUTPUTS = [
    ("source", "snapshots"),
    ("source", "reference"),
    ("combiner", "combined"),
    ("estimator", "paths"),
    ("reconstructor", "channel"),
]


@dataclass
class Outcome:
    """One slot that counts."""

    scene: Scene
    channel: Complex
    samples: Complex  # X
    offset_hz: Real | None
    noise_power: float | None  # if it is known
    looks: Complex  # the weights of the looks that the method was given, G×M×K
    fit: Fit
    estimate: Complex  # Ĥ
    runtime_s: float

    @property
    def weights(self) -> Complex:
        return np.asarray(self.looks[-1])


class Experiment:
    """One method in one scenario, as a chain of the receiver's own blocks."""

    def __init__(self, scenario: Scenario, method: Method) -> None:
        self.scenario, self.method = scenario, method
        self._graph = chain_of(scenario, method).check()
        blocks = self._graph.blocks
        block = blocks["estimator"]
        facts = self._graph.facts["estimator"]
        self.estimator = block.estimator if isinstance(block, PathEstimator) else None
        self._takes_pilots = bool(facts.get("tones") or scenario.benchmark_range_m)
        if isinstance(block, PathEstimator):
            self._takes_pilots = block.takes_pilots(facts)
        source = blocks["source"]
        assert isinstance(source, SampleSource)
        self.array = source.array.built
        window = facts.get("window")
        pools = not isinstance(block, PathEstimator) or block.takes_looks
        if method.estimator in BASELINES:
            pools = window != "auto" and (method.estimator != "ls" or self._takes_pilots)
        averages = self.input == "R" and method.combiner in ("fixed", "none")
        self.is_adaptive = pools and window == "auto"
        self._looks = 1  # that the method is given
        if pools or averages:
            self._looks = window if isinstance(window, int) else scenario.looks
        self._places = None
        if scenario.measurement and isinstance(source, CaptureSource):
            self._places = _places(Path(scenario.measurement.truth), source.slots_held)

    @property
    def input(self) -> str:
        """What the method is given: the elements' samples, the chains' tones, or their R."""
        if isinstance(self.estimator, FromArray):
            return "X"
        return "Y" if self._takes_pilots else "R"

    def trials(self, seed: int, numbers: range) -> Iterator[list[Outcome]]:
        """The slots that count in each: one, a window's last, or a moving scene's last ten."""
        scenario, graph = self.scenario, self._graph
        is_by_seed = scenario.channels or scenario.draw or scenario.partly_seen
        if not (scenario.moves or is_by_seed) and scenario.looks == 1:
            receiver = [item for item in graph.blocks.items() if item[0] != "source"]
            remembers = any(block.keeps_state(graph.facts[name]) for name, block in receiver)
            first = 0 if remembers else numbers.start  # or else the earlier trials must run again
            outcomes = self._outcomes(seed, range(first, numbers.stop))
            yield from ([outcome] for outcome in islice(outcomes, numbers.start - first, None))
            return
        counted = COUNTED_SLOTS if scenario.moves else 1
        slots = SETTLING_SLOTS + counted if scenario.moves else scenario.looks
        for number in numbers:
            yield list(self._outcomes((seed << 24) + number, range(slots)))[-counted:]

    def _outcomes(self, seed: int, slots: range) -> Iterator[Outcome]:
        settings = self._graph.run.model_copy(update={"seed": seed, "slots": len(slots)})
        run = LocalRun(replace(self._graph, run=settings), _OUTPUTS, say=lambda text: None)
        looks = deque[Complex](maxlen=self._looks)
        for number, made in enumerate(run.slots(slots.start), slots.start):
            if made is None or made[1].channel is None:
                raise InputError(
                    "this study needs finite samples of every element; use another capture"
                )
            snapshots, truth, combined, fit, estimate = made
            looks.append(combined.weights)
            timed_s = math.nan if self.estimator is None else run.slot_s("estimator")
            yield Outcome(
                self._scene(truth, number),
                truth.channel,
                snapshots.samples,
                snapshots.offset_hz,
                truth.noise_power,
                np.array(looks),
                fit,
                estimate.channel,
                timed_s,
            )

    def _scene(self, truth: Reference, number: int) -> Scene:
        if self._places is not None:
            angle_deg, range_m = self._places[number % len(self._places), :, None]
            return Scene(angle_deg, range_m, np.ones(1))
        if truth.power is None:
            return Scene(*np.zeros((3, 0)))
        return Scene(*(getattr(truth, key) for key in Scene._fields))


def _places(path: Path, slots: int) -> Real:
    """The angle and range of a capture's one source, in each of its slots."""
    values, headings = read_csv(path)[:2]
    if not {"angle_deg", "range_m"} <= {*headings} or len(values) != slots:
        raise InputError(
            f"{path} needs columns headed angle_deg and range_m, and a row for each of the "
            f"capture's {slots:,} slots"
        )
    return values[:, [headings.index("angle_deg"), headings.index("range_m")]].real
