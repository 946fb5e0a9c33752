"""What every estimator returns."""

from dataclasses import dataclass

import numpy as np

from nfrx.numeric import Complex, Integer, Real


@dataclass(frozen=True, eq=False)
class Fit:
    """d paths, sorted by angle. Powers are per element, in the squared units of the samples.

    A far-field path has an infinite range. `source_covariance` (d×d) is set where the paths were
    found to be correlated, the deviations by clkl-ml, and `id` by a tracker.
    """

    angle_deg: Real
    range_m: Real
    power: Real
    noise_power: float
    source_covariance: Complex | None = None
    angle_std_deg: Real | None = None
    range_std_m: Real | None = None
    id: Integer | None = None


def sorted_fit(c: Real, u: Real, power: Real, noise_power: float) -> Fit:
    """The fit of paths given, in any order, as c = cos θ and u = 1/r."""
    order = np.argsort(-c, kind="stable")
    with np.errstate(divide="ignore"):
        range_m = 1 / u[order]
    return Fit(np.degrees(np.arccos(c[order])), range_m, power[order], float(noise_power))
