"""From captures to a calibration: what goes in is checked, and so is what comes out."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.blocks.capture import CaptureSource
from nfrx.captures.faults.samples import dc_share
from nfrx.checks.doubts import place
from nfrx.errors import InputError
from nfrx.estimators import make_estimator
from nfrx.fit import points_of
from nfrx.limits import MAX_LOOKS
from nfrx.model.array import Array
from nfrx.model.bands import narrow_below_hz
from nfrx.model.calibration import fit_response, gains_from, noise_colour
from nfrx.model.covariance import sample_covariance
from nfrx.model.points import directions
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.text import counted, listed
from nfrx.tools.inspection import tone_channel_faults

Say = Callable[[str], None]

STANDS_OUT = 5.0  # one eigenvalue over the next, once each channel has unit power
DEAF_BELOW = 0.1  # of the median channel's share in the source
DEAD_BELOW = 1e-3  # of its power; a fade seldom reaches that
WEAK_BELOW = 0.5  # of the power, that the source explains


class Beacon:
    """One capture, as a covariance behind each of its different weights."""

    def __init__(self, files: list[Path], settings: dict[str, Any], say: Say) -> None:
        graph = Flowgraph({"source": {"block": "capture", "path": files}}).set(settings).check()
        source = graph.blocks["source"]
        assert isinstance(source, CaptureSource)
        if source.loop:
            raise InputError("a calibration needs an end to its capture; unset source.loop")
        self.name, self.files, self.array = files[0], graph.files, source.array.built
        self.offset_hz: Real = np.zeros(1)
        self.snapshots = 0
        if source.offsets is not None and source.has_elements:
            _require_on_time(source)
        source.context.say = say
        source.start()
        source.context.mute("dc_offset")  # it is judged here, on the whole capture
        sums: dict[bytes, list[Any]] = {}
        constant: list[float] = []
        moving: Any = 0.0
        for slot in source.every_slot():
            y, weights, offset_hz = slot.samples, slot.weights, slot.offset_hz
            key = b"" if weights is None else weights.tobytes()
            if key not in sums and len(sums) == MAX_LOOKS:
                continue
            look = sums.setdefault(
                key, [0, 0, np.eye(len(y), dtype=complex) if weights is None else weights]
            )
            look[:2] = look[0] + sample_covariance(y), look[1] + 1
            self.snapshots += y.shape[1]
            if offset_hz is not None:
                self.offset_hz = offset_hz
            elif len(constant) < 64:
                constant.append(dc_share(y))
                moving = moving + sample_covariance(y - y.mean(axis=1, keepdims=True)) * (
                    key == next(iter(sums))
                )
        if not sums:
            raise InputError("every slot of the capture holds NaN; check source.dtype")
        self.covariance = np.array([total / count for total, count, _ in sums.values()])
        self.weights = np.array([weights for _, _, weights in sums.values()])
        self.is_combined = b"" not in sums
        if constant and (share := float(np.median(constant))):
            self._judge_constant(share, np.asarray(moving), say)

    @property
    def frequency_hz(self) -> float:
        """At which its gains hold."""
        offset_hz = self.offset_hz
        if np.ptp(offset_hz) > 10 * narrow_below_hz(self.array):
            raise InputError(
                f"{self.name} is too wide for one set of gains; keep a narrow part with "
                "source.band_hz"
            )
        return self.array.carrier_hz + float(offset_hz.mean())

    def _judge_constant(self, share: float, moving: Complex, say: Say) -> None:
        text = f"{share:.0%} of the power in {self.name} is constant"
        if len(moving) > 1 and _standing_out(moving) > STANDS_OUT:
            raise InputError(
                f"{text}, over another signal, so the fit would be of the DC offsets; add --set "
                "source.remove_dc=true"
            )
        say(
            f"warning: {text}. Unless that is the source, a tone at the carrier, add --set "
            "source.remove_dc=true"
        )


def _require_on_time(source: CaptureSource) -> None:
    """No gain makes up for a delay."""
    if late := tone_channel_faults(source).late:
        given = source.skew_samples or [0] * source.capture.channels
        skews = ",".join(f"{skew + late.get(k, 0):g}" for k, skew in enumerate(given))
        raise InputError(
            f"in {source.path[0]}, {listed('channel', list(late))}: later or earlier than the "
            f"rest. Add --set 'source.skew_samples=[{skews}]', here and in every replay"
        )


def fitted_noise(quiet: Beacon, say: Say) -> Complex:
    """The colour of the noise, from a capture with no signal."""
    if len(quiet.covariance) > 1:
        raise InputError(
            "the noise of RF chains can be fitted only behind one fixed W; hold the weights "
            "still, or capture every element"
        )
    [covariance], channels = quiet.covariance, quiet.covariance.shape[1]
    if quiet.snapshots < 2 * channels:
        raise InputError(
            f"{counted(quiet.snapshots, 'snapshot')} cannot fix the noise of {channels} "
            f"channels; capture at least {2 * channels}, and better a hundred times that"
        )
    if channels > 1 and (ratio := _standing_out(covariance, quiet.weights[0])) > STANDS_OUT:
        say(
            f"warning: {quiet.name} holds a signal: one waveform stands "
            f"{10 * math.log10(ratio):.0f} dB above the rest, and every replay will be blind to "
            "it. Unless it is an interferer, capture again with the source off"
        )
    colour = noise_colour(covariance)
    spread_db = 10 * math.log10(np.linalg.cond(colour))
    say(f"noise from {quiet.snapshots:,} snapshots; its eigenvalues span {spread_db:.1f} dB")
    return colour


def fitted_gains(beacons: list[Beacon], points: Real, say: Say) -> Complex:
    """Element gains, from a source at each of the points."""
    array, responses = replace(beacons[0].array, carrier_hz=beacons[0].frequency_hz, gains=None), []
    is_heard = np.zeros(array.elements, bool)
    for beacon in beacons:
        is_at_carrier = math.isclose(beacon.frequency_hz, array.carrier_hz, rel_tol=1e-3)
        if beacon.array.elements != array.elements or not is_at_carrier:
            raise InputError(
                f"{beacon.name} and {beacons[0].name} are of different arrays or carriers"
            )
        response, share = fit_response(array, beacon.covariance, beacon.weights)
        is_heard |= beacon.is_combined or ~_unfit_channels(beacon, response)
        looks = f" behind {len(beacon.weights)} weights" * beacon.is_combined
        say(
            f"{beacon.name}: {beacon.snapshots:,} snapshots{looks}; the source explains "
            f"{share:.1%} of the power"
        )
        if share < WEAK_BELOW:
            say(
                "warning: that is little, so the gains are rough; use a stronger source, or a "
                "longer capture"
            )
        responses.append(response)
    _judge_unheard(left_out := ~is_heard, beacons, say)
    responses = [response * ~left_out for response in responses]
    gains = gains_from(array, responses, points) * ~left_out
    levels_db = 20 * np.log10(np.abs(gains[~left_out]) + 1e-15)
    say(f"gains: {levels_db.min():+.1f} to {levels_db.max():+.1f} dB")
    if len(beacons) == 1:
        say(
            "one place cannot show how well they hold at another, since its echoes pass for "
            "gains; give several"
        )
    else:
        _leave_each_out(array, responses, points, say)
    return gains


def _standing_out(covariance: Complex, weights: Complex | None = None) -> float:
    """The largest eigenvalue over one of the next, once channels are level and W is undone."""
    level = np.sqrt(covariance.diagonal().real + 1e-300)
    values = np.linalg.eigvalsh(covariance / np.outer(level, level))
    ratio = values[-1] / max(values[-4 if len(values) > 7 else -2], 1e-12)
    if weights is not None:
        ratio /= _standing_out(weights.conj().T @ weights)
    return float(ratio)


def _unfit_channels(beacon: Beacon, response: Complex) -> Any:
    """A mask of those that are dead, faded or unrelated at this place."""
    covariance = beacon.covariance[0]
    power, others = covariance.diagonal().real, covariance - np.diag(covariance.diagonal())
    heard = np.abs(others @ response) ** 2 / (
        power * np.vdot(response, covariance @ response).real + 1e-300
    )
    unfit = (heard < DEAF_BELOW * np.median(heard)) | (power < DEAD_BELOW * np.median(power))
    return unfit & (len(power) > 2)


def _judge_unheard(unheard: Any, beacons: list[Beacon], say: Say) -> None:
    """Of the channels that no place hears. Any gain but zero would be a wrong one."""
    if not unheard.any():
        return
    channels = listed("channel", np.flatnonzero(unheard).tolist())
    where = f"in {beacons[0].name}" if len(beacons) == 1 else "at every place"
    cause = f"{where}, the source is not heard on {channels}"
    advice = "`nfrx inspect` says whether one is dead, deaf, late or mirrored"
    if unheard.sum() > len(unheard) / 4:
        raise InputError(f"{cause}; {advice}")
    say(f"warning: {cause}, so a gain of 0 leaves each out; {advice}")


def _leave_each_out(array: Array, responses: list[Complex], points: Real, say: Say) -> None:
    errors_deg = []
    for index, response in enumerate(responses):
        others = responses[:index] + responses[index + 1 :]
        gains = gains_from(array, others, np.delete(points, index, axis=0))
        errors_deg.append(
            [_error_deg(replace(array, gains=g), response, points[index]) for g in (gains, None)]
        )
        say(
            f"at {place(array, points[index])}, left out: {errors_deg[-1][0]:.2f}° off, and "
            f"{errors_deg[-1][1]:.2f}° with no calibration"
        )
    with_gains, without = np.mean(errors_deg, axis=0)
    if with_gains > max(without, 0.1):
        say(
            "warning: these gains do not carry from one place to another, and do more harm than "
            "good; look for echoes or coupling"
        )


def _error_deg(array: Array, response: Complex, point: Real) -> float:
    """Of the one path that best fits a response, with its range known."""
    range_m = 1 / point[2] if point[2] else math.inf
    weights = (
        np.eye(array.elements)
        if array.elements <= 64
        else np.random.default_rng(0).normal(size=(array.elements, 64))
    )
    y = weights.T @ response
    estimator = make_estimator(
        "clkl-ml", replace(array, noise_covariance=None), Region(range_m=(range_m, range_m)), 1
    )
    found = points_of(estimator.estimate(np.outer(y, y.conj()), weights, 1))
    chord = np.linalg.norm(directions(found)[0] - directions(point[None])[0])
    return math.degrees(2 * math.asin(min(chord / 2, 1)))
