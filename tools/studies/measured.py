"""Trials on a capture of one source whose place is known."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import default_rng

from nfrx.blocks.capture import CaptureSource
from nfrx.blocks.estimator import PathEstimator
from nfrx.captures.tables.csv_table import read_csv
from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.scene import Scene
from nfrx.stream.flowgraph import Flowgraph
from nfrx.tools.studies.study import Measurement, Method, Scenario
from nfrx.tools.studies.trials import Bench, Outcome


class MeasuredBench(Bench):
    """A trial is the capture's next slot, behind a new combiner. NMSE is against the capture."""

    def __init__(self, scenario: Scenario, method: Method, measurement: Measurement) -> None:
        blocks = Flowgraph.load("capture", measurement.settings).check().blocks
        source, estimator = blocks["source"], blocks["estimator"]
        assert isinstance(source, CaptureSource)
        assert isinstance(estimator, PathEstimator)
        self._source, self._searched = source, estimator.region
        values, headings = read_csv(Path(measurement.truth))
        if not {"angle_deg", "range_m"} <= {*headings} or len(values) != source.length():
            raise InputError(
                f"{measurement.truth} needs columns headed angle_deg and range_m, and a row for "
                f"each of the capture's {source.length():,} slots"
            )
        self._truth = values[:, [headings.index("angle_deg"), headings.index("range_m")]].real
        super().__init__(scenario, method)

    def _geometry(self) -> tuple[Array, Region]:
        array = self._source.array.built
        return array, self._searched.within(Region.whole_view(array))

    def trial(self, seed: int, number: int) -> Iterator[Outcome]:
        index = number % len(self._truth)
        messages = self._source.process(index)
        if not isinstance(messages, tuple) or messages[0].weights is not None:
            raise InputError(
                "this study needs finite samples of every element; use another capture"
            )
        angle_deg, range_m = self._truth[index, :, None]
        samples, scene = messages[0].samples, Scene(angle_deg, range_m, np.ones(1))
        weights = self._weights(default_rng([seed, number, 2]), None)
        yield Outcome(
            scene, samples, samples, weights, *self._estimate(None, scene, samples, weights)
        )
