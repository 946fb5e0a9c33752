"""The block that lets one steered combiner serve every user."""

from typing import Any

import numpy as np

from nfrx.messages import Paths
from nfrx.stream.block import Block

_PLACES = "angle_deg", "range_m", "azimuth_deg", "elevation_deg"


class Gatherer(Block):
    """Every user's paths as one fit. Each user counts alike, however strong it is."""

    def process(self, paths: dict[str, Paths]) -> Paths:
        fits = list(paths.values())
        best = max(fits, key=lambda fit: fit.looks)
        columns = {key: [getattr(fit, key) for fit in fits if len(fit.power)] for key in _PLACES}
        places: dict[str, Any] = {"angle_deg": np.empty(0), "range_m": np.empty(0)}
        places |= {key: np.concatenate(x) for key, x in columns.items() if x and x[0] is not None}
        power = np.concatenate([fit.power / (fit.power.max(initial=0) or 1) for fit in fits])
        return Paths(
            slot=best.slot,
            method=best.method,
            power=power,
            noise_power=0.0,
            looks=best.looks,
            element_gains=best.element_gains,
            **places,
        )
