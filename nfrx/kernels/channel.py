"""A channel over tones, from its paths."""

import numpy as np

from nfrx.kernels.algebra import phasor
from nfrx.kernels.compiler import entry
from nfrx.kernels.manifold import direction, spherical
from nfrx.numeric import Complex, Real


@entry
def over_tones(
    elements_m: Real, points: Real, delay_m: Real, gain: Complex, carrier: float, offsets: Real
) -> Complex:
    """Σₗ gainₗ·exp(−j·((carrier + offset)·extraₗ + offset·delayₗ)) (M×F), for wavenumbers."""
    x, channel = elements_m, np.zeros((elements_m.shape[1], len(offsets)), np.complex128)
    for path in range(len(points)):
        cx, cy, cz = direction(points[path, 0], points[path, 1])
        for m in range(len(channel)):
            along_m = x[0, m] * cx + x[1, m] * cy + x[2, m] * cz
            extra_m = spherical(along_m, x[3, m], points[path, 2])[0]
            at_carrier, length_m = gain[path] * phasor(-carrier * extra_m), extra_m + delay_m[path]
            for n in range(len(offsets)):
                channel[m, n] += at_carrier * phasor(-offsets[n] * length_m)
    return channel
