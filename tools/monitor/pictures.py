"""What the chains saw in one slot, and where their beams point. All of it is the viewer's work."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nfrx.model.array import Array
from nfrx.model.bands import sub_bands
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Integer, Real, peak_scaled
from nfrx.stream.sockets.wire import unpack_array

DEPTH_DB = 10.0
MAX_ENTRIES = 2**22  # of a table of steering vectors
DELAYS, DELAY_STEP_CELLS = 160, 2  # rows; and the delay axis moves in such steps, so seldom
BANDS_DRAWN, BAND_SQUINT_RAD = 8, 0.5  # the loudest are drawn, each at its own wavelength


class Picture(NamedTuple):
    level_db: Real  # rows × columns, from −DEPTH_DB to 0
    rows: tuple[float, float]  # the span of the upright axis


class SpectrumMaps:
    """One run's array and region, from the scene of its updates."""

    def __init__(self, scene: dict[str, Any]) -> None:
        given = scene["array"]
        gains = None if given["gains"] is None else np.array(given["gains"]) @ [1, 1j]
        self.array = Array(given["positions_m"], given["carrier_hz"], given["speed_m_s"], gains)
        self.bounds = np.array(scene["bounds"])
        self.shares_phase = scene.get("shares_phase", False)
        reach = float(np.linalg.norm(self.array.beamspace_rad[0])) * np.ptp(self.bounds[0])
        self.azimuths = _middles(self.bounds[0], int(np.clip(6 * reach, 180, 900)))
        self.has_height = self.bounds[1, 0] < self.bounds[1, 1]
        # The upright axis: elevation, or the logarithm of range. Past 2D²/λ, all ranges look alike.
        near_m = 1 / (self.bounds[2, 1] or 1 / self.array.rayleigh_distance_m)
        far_m = 1 / (self.bounds[2, 0] or 1 / max(self.array.rayleigh_distance_m, 4 * near_m))
        span = np.degrees(self.bounds[1]) if self.has_height else np.log10([near_m, far_m])
        self.rows = float(span[0]), float(span[1])
        self._table = lru_cache(2 * BANDS_DRAWN)(self._steering)

    def picture(self, arrays: dict[str, Any], delays_s: list[float]) -> Picture:
        """The power of the best path at each place: over angle, and range, elevation or delay.

        Delay is upright if the paths have these `delays_s`.
        """
        sensings, data = self._whitened(arrays)
        if "covariance" in arrays:
            return self._over_places(sensings, [(self.array.carrier_hz, data)])
        offset_hz = unpack_array(arrays["offset_hz"])
        bands = sub_bands(self.array, offset_hz, BAND_SQUINT_RAD, 4 * BANDS_DRAWN)
        power = np.square(np.abs(data[-1])).sum(axis=0)
        loudest = sorted(bands, key=lambda band: -power[band].sum())[:BANDS_DRAWN]
        if delays_s:
            return self._over_delays(sensings, data, offset_hz, loudest, delays_s)
        covariances: list[tuple[float, list[Complex]]] = [
            (self._hz(offset_hz[band]), [y[:, band] @ y[:, band].conj().T for y in data])
            for band in loudest
        ]
        return self._over_places(sensings, covariances)

    def _over_places(
        self, sensings: list[Complex], bands: list[tuple[float, list[Complex]]]
    ) -> Picture:
        fitted: Any = 0.0
        norms: Any = 1e-30
        for frequency_hz, covariances in bands:
            noise = np.mean([np.linalg.eigvalsh(r)[0] for r in covariances])
            for sensing, r in zip(sensings, covariances, strict=True):
                atoms = sensing @ self._table(frequency_hz, len(bands))
                energy = np.vecdot(atoms.T, atoms.T).real
                fitted = fitted + np.vecdot(atoms.T, (r @ atoms).T).real - noise * energy
                norms = norms + energy**2
        return Picture(_in_db((fitted / np.sqrt(norms)).reshape(-1, len(self.azimuths))), self.rows)

    def beams_db(self, arrays: dict[str, Any], elevation: float, u: float) -> Real:
        """Each chain's gain over azimuth (K×A), where 0 dB is that of one element."""
        weights = unpack_array(arrays["weights"])[-1]
        steering = self.array.at(np.column_stack(np.broadcast_arrays(self.azimuths, elevation, u)))
        gain = np.abs(weights.conj().T @ steering) ** 2 / (
            np.vecdot(weights.T, weights.T).real[:, None] + 1e-30
        )
        return np.asarray(10 * np.log10(gain + 1e-6))

    def _whitened(self, arrays: dict[str, Any]) -> tuple[list[Complex], list[Complex]]:
        sensings, data = [], []
        stack = unpack_array(arrays.get("tones") or arrays["covariance"])
        scaled = peak_scaled(stack)
        for weights, seen in zip(unpack_array(arrays["weights"]), scaled, strict=True):
            transform, sensing = whiten(self.array, weights.astype(complex))
            sensings.append(sensing.astype(np.complex64))
            white = transform @ seen if "tones" in arrays else transform @ seen @ transform.conj().T
            data.append(white.astype(np.complex64))
        return sensings, data

    def _over_delays(
        self,
        sensings: list[Complex],
        tones: list[Complex],
        offset_hz: Real,
        bands: list[Integer],
        delays_s: list[float],
    ) -> Picture:
        """Each pixel has the best of a few ranges, or of a panel's elevations."""
        step_s = DELAY_STEP_CELLS / (np.ptp(offset_hz) or 1)
        steps = math.floor(min(delays_s) / step_s - 0.5), math.ceil(max(delays_s) / step_s + 0.5)
        span_s = step_s * np.array(steps)
        rotations = np.exp(2j * np.pi * np.outer(offset_hz, _middles(span_s, DELAYS)))
        kept = slice(None if self.shares_phase else -1, None)
        sensing, samples = np.vstack(sensings[kept]), np.vstack(tones[kept])
        matched: Any = 0.0
        norms: Any = 1e-30
        for band in bands:
            table = self._table(self._hz(offset_hz[band]), len(bands))
            layers = table.reshape(len(table), -1, len(self.azimuths)).swapaxes(0, 1)
            atoms = sensing @ layers[:: 2 if self.has_height else max(len(layers) // 8, 1)]
            matched = (
                matched + (samples[:, band] @ rotations[band]).T.astype(np.complex64) @ atoms.conj()
            )
            norms = norms + np.square(np.abs(atoms)).sum(axis=1, keepdims=True)
        best = (np.square(np.abs(matched)) / norms).max(axis=0)
        return Picture(_in_db(best), (span_s[0] * 1e9, span_s[1] * 1e9))

    def _hz(self, offset_hz: Real) -> float:
        return self.array.carrier_hz + float(offset_hz.mean())

    def _steering(self, frequency_hz: float, bands: int) -> Complex:
        """For each pixel, row by row, in one of so many bands. A panel is focused far away."""
        most = MAX_ENTRIES // (self.array.elements * len(self.azimuths) * bands)
        heights = _middles(np.array(self.rows), int(np.clip(most, 4, 64)))[:, None]
        points = np.zeros((len(heights), len(self.azimuths), 3))
        points[:], points[..., 0] = self.bounds[:, 0], self.azimuths
        points[..., 1 if self.has_height else 2] = (
            np.radians(heights) if self.has_height else 0.1**heights
        )
        return np.hstack([self.array.at(row, frequency_hz).astype(np.complex64) for row in points])


def channel_levels_db(arrays: dict[str, Any]) -> tuple[str, list[float]]:
    """The mean power of each element; or, if only the chains were captured, of each of those."""
    if "element_power" in arrays:
        power = unpack_array(arrays["element_power"])
    elif "tones" in arrays:
        power = np.mean(np.abs(unpack_array(arrays["tones"])[-1].astype(complex)) ** 2, axis=1)
    else:
        power = unpack_array(arrays["covariance"])[-1].diagonal().real
    levels_db = [10 * math.log10(level) if level > 0 else -math.inf for level in power.tolist()]
    return "element" if "element_power" in arrays else "chain", levels_db


def _middles(span: Real, count: int) -> Real:
    return np.asarray(span[0] + np.ptp(span) * (np.arange(count) + 0.5) / count)


def _in_db(power: Real) -> Real:
    share = power / max(float(power.max()), 1e-30)
    return np.asarray(10 * np.log10(share.clip(10 ** (-DEPTH_DB / 10))), np.float32)
