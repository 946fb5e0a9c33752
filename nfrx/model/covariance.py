"""Sample covariances, of one slot or over a window of slots."""

from collections import deque

import numpy as np

from nfrx.numeric import Complex


def sample_covariance(samples: Complex) -> Complex:
    """R = YYᴴ/N (K×K), in double precision."""
    samples = samples.astype(np.complex128, copy=False)
    covariance: Complex = samples.dot(samples.conj().T)
    covariance *= 1 / samples.shape[1]
    return covariance


class CovarianceWindow:
    """The mean covariance of the last `slots` slots, as far back as the combiner is the same."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._held: deque[tuple[int, Complex]] = deque()
        self._weights = b""

    def add(self, slot: int, samples: Complex, weights: Complex) -> tuple[Complex, int]:
        """Take in Y (K×N) and W. Return R, and the number of snapshots behind it."""
        covariance = sample_covariance(samples)
        if self._slots == 1:
            return covariance, samples.shape[1]
        if (key := weights.tobytes()) != self._weights:
            self._held.clear()
            self._weights = key
        self._held.append((slot, covariance))
        while self._held[0][0] <= slot - self._slots:
            self._held.popleft()
        return np.mean([held for _, held in self._held], axis=0), samples.shape[1] * len(self._held)
