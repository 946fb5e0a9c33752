"""The setting of FPN-OAMP (W. Yu et al., IEEE JSTSP, 2023): four small panels, far apart."""

import math
from itertools import product

import numpy as np
from numpy.random import Generator

from nfrx.estimators.common.base import PathCount
from nfrx.estimators.ml.pilot_ml import PilotMl
from nfrx.fit import Fit
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real
from nfrx.tools.studies.study import Scenario

CARRIER_HZ, WAVELENGTH_M = 299_792_458e3, 1e-3
SIDE, SPACING_M, GAP_M = 16, WAVELENGTH_M / 5, 56 * WAVELENGTH_M
LOOKS, ECHOES = 128, 4
DIRECT_M, ECHO_M, FAR_FROM_M = 30.0, (10.0, 25.0), 15.4  # they take farther paths as plane waves
REFRACTIVE_INDEX, ROUGHNESS_M = 2.24 - 0.025j, 0.088e-3


def _points_m() -> Real:
    """Panel by panel, so that each of the four chains is wired to one."""
    own = (np.arange(SIDE) - (SIDE - 1) / 2) * SPACING_M
    centres = np.array([-0.5, 0.5]) * (GAP_M + np.ptp(own))
    return np.array([(a + x, 0, b + z) for a, b, x, z in product(centres, centres, own, own)])


def _channel(rng: Generator) -> Complex:
    """A direct path, and echoes from rough walls by Fresnel's coefficient, all from in front."""
    cosine = np.cos(rng.uniform(0, math.pi / 2, ECHOES))
    refracted = np.sqrt(REFRACTIVE_INDEX**2 - (1 - cosine**2))
    scattered = np.exp(-8 * (math.pi * ROUGHNESS_M / WAVELENGTH_M * cosine) ** 2)
    levels = np.append(1, np.abs((cosine - refracted) / (cosine + refracted)) * scattered)
    range_m = np.append(DIRECT_M, rng.uniform(*ECHO_M, ECHOES))
    off_normal, around, phase = math.tau * rng.random((3, ECHOES + 1)) * [[1 / 4], [1], [1]]
    sine = np.sin(off_normal)
    towards = np.column_stack([sine * np.cos(around), np.cos(off_normal), sine * np.sin(around)])
    array = Array(_points_m(), CARRIER_HZ)
    steering = array.response(towards, (range_m < FAR_FROM_M) / range_m)
    return np.asarray(steering @ (levels * np.exp(1j * phase))[:, None])


class AllAtOnce:
    """pilot-ml in one call, once the last look is in. Only that slot is scored."""

    takes_looks = True

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        self._estimator = PilotMl(array, region, "auto")

    def estimate_from_pilots(self, tones: Complex, combiner: Complex, offset_hz: Real) -> Fit:
        if len(tones) < LOOKS:
            return self._estimator.nothing()
        return self._estimator.estimate_from_pilots(tones, combiner, offset_hz)


FAR_PANELS = Scenario(
    elements=4 * SIDE**2,
    chains=4,
    looks=LOOKS,
    draw=_channel,
    settings={
        "array.positions_m": _points_m(),
        "array.carrier_hz": CARRIER_HZ,
        "region.range_m": (ECHO_M[0], math.inf),
        "combiner.connection": "subarrays",
        "combiner.phase_bits": 1,
    },
)
