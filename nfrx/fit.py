"""What every estimator returns."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nfrx.numeric import Amplitude, Complex, Integer, Real

# What a fit may hold for each path, in the order of a report.
PATH_KEYS = (
    *("angle_deg", "azimuth_deg", "elevation_deg", "range_m", "delay_s", "power"),
    "doppler_per_slot",
    *("angle_std_deg", "azimuth_std_deg", "elevation_std_deg", "range_std_m", "delay_std_s", "id"),
)


@dataclass(frozen=True, eq=False)
class Fit:
    """d paths, sorted by angle. Powers are per element, in the squared units of the samples.

    A far-field path has an infinite range, and a range that the data do not bound has an infinite
    deviation. `source_covariance` (d×d) is set where the paths were found to be correlated, azimuth
    and elevation where the array is no line, delay and gain by pilot-ml, and `id` by a tracker.

    `doppler_per_slot` is in cycles, and is positive for a path that grows shorter. Only a fit to
    several slots has it. Unless pilots share one phase, it is counted from the strongest path's,
    and is NaN for a path that carries another waveform.

    Where several paths only draw one source, the fit has one in their place, and the channel is
    made from `drawn`. `element_gains` and `amplitude` are set where they were learnt, and then take
    the place of the array's own. `path_error` is the share of the channel's power that the -ml
    methods expect their paths to miss, before the noise on unknown symbols.

    A method that does not make Ĥ from paths and one look gives the `channel` itself. Or it gives a
    `basis`, whose columns take the place of the paths' steering vectors, with signals of power 1.
    """

    angle_deg: Real
    range_m: Real
    power: Real
    noise_power: float
    source_covariance: Complex | None = None
    angle_std_deg: Real | None = None
    range_std_m: Real | None = None
    id: Integer | None = None

    azimuth_deg: Real | None = field(default=None, kw_only=True)
    elevation_deg: Real | None = field(default=None, kw_only=True)
    azimuth_std_deg: Real | None = field(default=None, kw_only=True)
    elevation_std_deg: Real | None = field(default=None, kw_only=True)
    delay_s: Real | None = field(default=None, kw_only=True)
    delay_std_s: Real | None = field(default=None, kw_only=True)
    gain: Complex | None = field(default=None, kw_only=True)
    doppler_per_slot: Real | None = field(default=None, kw_only=True)
    drift_per_slot: Real | None = field(default=None, kw_only=True)  # d×3, of each path's point

    weak_paths: "Fit | None" = field(default=None, kw_only=True)  # w more, below the model error
    weak_covariance: Complex | None = field(default=None, kw_only=True)  # d×w, with those paths
    drawn: "Fit | None" = field(default=None, kw_only=True)  # all paths, if some were merged
    looks: int = field(default=1, kw_only=True)
    doubts: dict[str, str] = field(default_factory=dict, kw_only=True)  # each cause, explained
    holdout_db: float | None = field(default=None, kw_only=True)

    path_error: float | None = field(default=None, kw_only=True)
    element_gains: Complex | None = field(default=None, kw_only=True)  # M
    amplitude: Amplitude | None = field(default=None, kw_only=True)

    channel: Complex | None = field(default=None, kw_only=True)  # M×N
    basis: Complex | None = field(default=None, kw_only=True)  # M×b


def without_paths(**fields: Any) -> Fit:
    """The fit of a method that knows no geometry."""
    return Fit(np.zeros(0), np.zeros(0), np.zeros(0), 0.0, **fields)


def sorted_fit(c: Real, u: Real, power: Real, noise_power: float) -> Fit:
    """The fit of paths on a line, given in any order as c = cos θ and u = 1/r."""
    order = np.argsort(-c, kind="stable")
    with np.errstate(divide="ignore"):
        range_m = 1 / np.abs(u[order])  # the far field may be −0
    return Fit(np.degrees(np.arccos(c[order])), range_m, power[order], float(noise_power))


def with_weak_apart(fit: Fit, model_error: float) -> Fit:
    """Each path with less than this share of the power of all stronger ones becomes a weak path."""
    powers = fit.power.tolist()
    weak = [own < model_error * sum([p for p in powers if p > own]) for own in powers]
    if not any(weak):
        return fit
    is_weak, sources = np.array(weak), fit.source_covariance
    cross = None if sources is None else sources[np.ix_(~is_weak, is_weak)]
    weak_paths = Fit(noise_power=fit.noise_power, **_chosen(fit, is_weak))
    return replace(fit, weak_paths=weak_paths, weak_covariance=cross, **_chosen(fit, ~is_weak))


def _chosen(fit: Fit, paths: NDArray[np.bool_]) -> dict[str, Any]:
    """The fields that hold something for each path, for some of the paths."""
    columns = {key: getattr(fit, key) for key in (*PATH_KEYS, "gain", "drift_per_slot")}
    fields = {key: column[paths] for key, column in columns.items() if column is not None}
    if fit.source_covariance is not None:
        fields["source_covariance"] = fit.source_covariance[np.ix_(paths, paths)]
    return fields


class Places(Protocol):
    """Where some paths are: those of a fit or a scene, or of a batch of either."""

    @property
    def angle_deg(self) -> Real: ...
    @property
    def range_m(self) -> Real: ...
    @property
    def azimuth_deg(self) -> Real | None: ...
    @property
    def elevation_deg(self) -> Real | None: ...


def points_of(paths: Places) -> Real:
    """Their points: d×3, or for a batch S×d×3."""
    points = np.zeros((*np.shape(paths.angle_deg), 3))
    points[..., 0] = np.radians(paths.angle_deg if paths.azimuth_deg is None else paths.azimuth_deg)
    if paths.elevation_deg is not None and paths.azimuth_deg is not None:
        points[..., 1] = np.radians(paths.elevation_deg)
    points[..., 2] = np.divide(1, paths.range_m)
    return points


def sources_of(fit: Fit) -> tuple[Real, Complex]:
    """The points of all paths, the weak ones last, and the covariance P of their signals."""
    fit = fit.drawn or fit
    given = np.diag(fit.power) if fit.source_covariance is None else fit.source_covariance
    points, sources = points_of(fit), np.array(given, np.complex128, order="C")
    if fit.weak_paths is None:
        return points, sources
    weak_points, weak = sources_of(fit.weak_paths)
    cross = fit.weak_covariance
    if cross is None or cross.shape != (len(sources), len(weak)):
        cross = np.zeros((len(sources), len(weak)), np.complex128)
    return np.vstack([points, weak_points]), np.block([[sources, cross], [cross.conj().T, weak]])
