"""The paths, taken out of the joint normal equations: what is left is evidence on the gains alone.

The paths can stand in for some changes in the gains, such as a tilt of their phases. The looks
then say nothing of those changes, and the paths must follow when the prior makes one.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from nfrx.estimators.hardware.gains import Evidence
from nfrx.estimators.hardware.joint import Equations
from nfrx.kernels.covariances import LEAST_POWER_STEP
from nfrx.kernels.descent import FIRST_DAMPING
from nfrx.kernels.manifold import Space, moved
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.numeric import Real

# This share is added to each path's curvature, so that two which coincide can be eliminated. It is
# the damping with which a descent begins.
_RIDGE = FIRST_DAMPING


class Elimination:
    """Schur's complement, for equations that were taken at these `departures` of the gains."""

    def __init__(self, equations: Equations, found: Solution, departures: Real) -> None:
        (information, gradient), size = equations, len(departures)
        precision, values, is_free = _prior_of(found, (len(gradient) - size) // found.count)
        curvature = information.diagonal()[:-size]
        self._found, self._departures = found, departures
        self._free = free = np.flatnonzero(is_free & (curvature > 0))
        own, cross = information[np.ix_(free, free)], information[free, -size:]
        own.flat[:: len(own) + 1] += (precision + _RIDGE * curvature)[free]
        slope = (gradient[:-size] + precision * values)[free]
        root = cho_factor(own, overwrite_a=True, check_finite=False)
        self._response = cho_solve(root, cross, check_finite=False)
        reduced = information[-size:, -size:] - cross.T @ self._response
        pull = reduced @ departures - gradient[-size:] + slope @ self._response
        self.evidence, self._count = Evidence(reduced, pull), len(curvature)
        # A gain's mean information, were the paths known.
        self.precision = float(information.diagonal()[-size:].mean())

    def following(self, departures: Real, space: Space) -> Solution:
        """The paths, moved as they must be to first order if the gains take these departures."""
        found, step = self._found, np.zeros(self._count)
        step[self._free] = self._response @ (self._departures - departures)
        table, columns = step.reshape(found.count, -1), np.flatnonzero(found.variance)
        of_gains = np.ascontiguousarray(table[:, len(columns) :])
        if found.correlated:
            gains = found.gains + of_gains.view(complex)
        else:
            gains = found.gains * np.sqrt(np.maximum(1 + of_gains, LEAST_POWER_STEP))
        return replace(found, paths=moved(space, found.paths, columns, table), gains=gains)


def _prior_of(found: Solution, width: int) -> tuple[Real, Real, NDArray[np.bool_]]:
    """Each parameter's prior precision and value, and whether it is free of the region's bounds."""
    columns = np.flatnonzero(found.variance)
    axes, shape = columns[columns < DELAY], (found.count, width)
    precision, values, is_free = np.zeros(shape), np.zeros(shape), np.ones(shape, bool)
    precision[:, : len(columns)] = 1 / found.variance[columns]
    values[:, : len(columns)] = found.paths[:, columns]
    is_free[:, : len(axes)] = found.pull[:, axes] == 0
    if not found.correlated:  # such paths have no prior on their range
        precision[:, : len(axes)] = 0
    return precision.ravel(), values.ravel(), is_free.ravel()
