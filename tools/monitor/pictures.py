"""What the chains saw in one slot, and where their beams point. All of it is the viewer's work."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nfrx.model.array import Array
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real
from nfrx.stream.sockets.wire import unpack_array

DEPTH_DB = 10.0
MAX_ENTRIES = 2**22  # of a table of steering vectors
DELAYS = 160


class Picture(NamedTuple):
    level_db: Real  # rows × columns, from −DEPTH_DB to 0
    rows: tuple[float, float]  # the span of the upright axis


class Camera:
    """One run's array and region, from the scene of its updates."""

    def __init__(self, scene: dict[str, Any]) -> None:
        given = scene["array"]
        gains = None if given["gains"] is None else np.array(given["gains"]) @ [1, 1j]
        self.array = Array(given["positions_m"], given["carrier_hz"], given["speed_m_s"], gains)
        self.bounds = np.array(scene["bounds"])
        self.shares_phase = scene.get("shares_phase", False)
        reach = float(np.linalg.norm(self.array.spread_rad[0])) * np.ptp(self.bounds[0])
        self.azimuths = _middles(self.bounds[0], int(np.clip(6 * reach, 180, 900)))
        self.has_height = self.bounds[1, 0] < self.bounds[1, 1]

    def picture(self, arrays: dict[str, Any], with_delays: bool) -> Picture:
        """The power of the best path at each place: over angle, and range, elevation or delay."""
        mixers, data = self._whitened(arrays)
        if with_delays and "tones" in arrays:
            return self._over_delays(mixers, data, unpack_array(arrays["offset_hz"]))
        covariance = data if "covariance" in arrays else [y @ y.conj().T / y.shape[1] for y in data]
        noise = np.mean([np.linalg.eigvalsh(r)[0] for r in covariance])
        fitted, norms = np.zeros((2, self._table.shape[1]), np.float32)
        for sensing, r in zip(mixers, covariance, strict=True):
            atoms = sensing @ self._table
            energy = np.vecdot(atoms.T, atoms.T).real
            fitted += np.vecdot(atoms.T, (r @ atoms).T).real - noise * energy
            norms += energy**2
        span = np.degrees(self.bounds[1]) if self.has_height else self.bounds[2]
        return Picture(
            _in_db((fitted / np.sqrt(norms + 1e-30)).reshape(-1, len(self.azimuths))),
            (span[0], span[1]),
        )

    def beams_db(self, arrays: dict[str, Any], elevation: float, u: float) -> Real:
        """Each chain's gain over azimuth (K×A), where 0 dB is that of one element."""
        weights = unpack_array(arrays["weights"])[-1]
        steering = self.array.at(np.column_stack(np.broadcast_arrays(self.azimuths, elevation, u)))
        gain = np.abs(weights.conj().T @ steering) ** 2 / (
            np.vecdot(weights.T, weights.T).real[:, None] + 1e-30
        )
        return np.asarray(10 * np.log10(gain + 1e-6))

    def _whitened(self, arrays: dict[str, Any]) -> tuple[list[Complex], list[Complex]]:
        mixers, data = [], []
        stack = unpack_array(arrays.get("tones") or arrays["covariance"])
        for weights, seen in zip(
            unpack_array(arrays["weights"]), stack / (np.abs(stack).max() or 1), strict=True
        ):
            transform, sensing = whiten(self.array, weights.astype(complex))
            mixers.append(sensing.astype(np.complex64))
            white = transform @ seen if "tones" in arrays else transform @ seen @ transform.conj().T
            data.append(white.astype(np.complex64))
        return mixers, data

    def _over_delays(self, mixers: list[Complex], tones: list[Complex], offset_hz: Real) -> Picture:
        """Each pixel has the best of a few ranges, or of a panel's elevations."""
        period_s = (len(offset_hz) - 1) / (np.ptp(offset_hz) or 1)
        span_s = period_s * np.array([-1 / 32, 3 / 8] if self.shares_phase else [-1 / 8, 7 / 8])
        turns = np.exp(2j * np.pi * np.outer(offset_hz, _middles(span_s, DELAYS))).astype(
            np.complex64
        )
        kept = slice(None if self.shares_phase else -1, None)
        sensing, profile = np.vstack(mixers[kept]), np.vstack(tones[kept]) @ turns
        layers = self._table.reshape(len(self._table), -1, len(self.azimuths)).swapaxes(0, 1)
        best = np.zeros((DELAYS, len(self.azimuths)), np.float32)
        for steering in layers[:: 2 if self.has_height else max(len(layers) // 8, 1)]:
            atoms = sensing @ steering
            power = np.abs(profile.T @ atoms.conj()) ** 2 / (
                np.vecdot(atoms.T, atoms.T).real + 1e-30
            )
            best = np.maximum(best, power)
        return Picture(_in_db(best), (span_s[0] * 1e9, span_s[1] * 1e9))

    @cached_property
    def _table(self) -> Complex:
        """Steering vectors for each pixel, row by row. A panel is focused at its far edge."""
        rows = int(np.clip(MAX_ENTRIES // (self.array.elements * len(self.azimuths)), 4, 64))
        points = np.zeros((rows, len(self.azimuths), 3))
        points[:], points[..., 0] = self.bounds[:, 0], self.azimuths
        axis = 1 if self.has_height else 2
        points[..., axis] = _middles(self.bounds[axis], rows)[:, None]
        return np.hstack([self.array.at(row).astype(np.complex64) for row in points])


def chain_levels_db(arrays: dict[str, Any]) -> list[float]:
    """Each chain's mean power in the glimpsed slot."""
    if "tones" in arrays:
        power = np.mean(np.abs(unpack_array(arrays["tones"])[-1].astype(complex)) ** 2, axis=1)
    else:
        power = unpack_array(arrays["covariance"])[-1].diagonal().real
    return [10 * math.log10(level) if level > 0 else -math.inf for level in power.tolist()]


def _middles(span: Real, count: int) -> Real:
    return np.asarray(span[0] + np.ptp(span) * (np.arange(count) + 0.5) / count)


def _in_db(power: Real) -> Real:
    share = power / max(float(power.max()), 1e-30)
    return np.asarray(10 * np.log10(share.clip(10 ** (-DEPTH_DB / 10))), np.float32)
