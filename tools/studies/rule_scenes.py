"""The quick scenes on which the estimator's rules are measured. Each is received as a capture.

Unless a scene says otherwise, it has 64 elements in a line, 8 chains and an SNR of 10 dB.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from nfrx.model.array import Array
from nfrx.model.flaws import gain_errors
from nfrx.model.room import Room
from nfrx.model.scene import channel_of, gaussian
from nfrx.numeric import Complex, Real

CARRIER_HZ = 28e9
LINE = Array.ula(64, CARRIER_HZ)
TONES_HZ = np.arange(-16, 16) * 100e6 / 32
SNAPSHOTS = 64
WALK_M = 0.75e-3  # in a slot of 0.5 ms, at 1.5 m/s


@dataclass(frozen=True)
class Case:
    """One trial of a scene."""

    array: Array
    channel: Complex  # slots × elements × columns, without noise
    angle_deg: Real  # slots × paths
    has_pilots: bool
    snr_db: float = 10
    settings: dict[str, Any] = field(default_factory=dict)
    sources: int | None = None  # if set, any more paths or ids than this are wrong


def _sounded(rng: Generator, array: Array, channel: Complex, angle_deg: Real) -> Case:
    """Known pilots on the channel's tones. Each packet has a phase and a timing of its own."""
    phase, timing = rng.random((2, len(channel), 1, 1))
    turns = np.exp(1j * math.tau * (phase - timing * TONES_HZ / np.ptp(TONES_HZ)))
    return Case(array, channel * turns, angle_deg, True)


def _overheard(rng: Generator, array: Array, channel: Complex, angle_deg: Real) -> Case:
    """Unknown symbols on the channel's middle tone."""
    symbols = gaussian(rng, len(channel), SNAPSHOTS)[:, None]
    return Case(array, channel[..., [len(TONES_HZ) // 2]] * symbols, angle_deg, False)


Send = Callable[[Generator, Array, Complex, Real], Case]


def _in_a_room(rng: Generator, send: Send, slots: int, step_m: float, array: Array = LINE) -> Case:
    room = Room(array, np.array([10.0, 8.0, 3.0]), step_m, int(rng.integers(2**31)))
    channels, angles_deg = [], []
    for scene, phasors in map(room.at, range(slots)):
        assert scene.delay_s is not None
        ramps = np.exp(-1j * math.tau * np.outer(scene.delay_s, TONES_HZ))
        channels.append(channel_of(array, scene, phasors[:, None] * ramps, offset_hz=TONES_HZ))
        angles_deg.append(scene.angle_deg)
    return send(rng, array, np.array(channels), np.array(angles_deg))


def _among_scatterers(
    rng: Generator,
    send: Send,
    slots: int,
    paths: int,
    doppler: float = 0.0,
    array: Array = LINE,
    fall_db: float = 10,
    view_deg: tuple[float, float] = (25, 155),
) -> Case:
    """Echoes whose power falls by so many dB over their delays, with Dopplers up to this one."""
    angle_deg, late = rng.uniform(*view_deg, paths), np.sort(rng.random(paths))
    range_m = array.aperture_m * rng.uniform(4, 40, paths)
    points = np.column_stack([np.radians(angle_deg), np.zeros(paths), 1 / range_m])
    sizes, dopplers = 10 ** (-fall_db / 20 * late), doppler * np.cos(math.pi * rng.random(paths))
    turns = rng.random(paths) - np.outer(TONES_HZ, 100e-9 * late)
    signals = (sizes * np.exp(1j * math.tau * (turns + slot * dopplers)) for slot in range(slots))
    channel = np.array([array.over_tones(points, TONES_HZ, each) for each in signals])
    return send(rng, array, channel / np.linalg.norm(sizes), np.tile(angle_deg, (slots, 1)))


def _of_sources(
    rng: Generator, slots: int, paths: int, array: Array = LINE, nearest: float = 4
) -> Case:
    """Still sources with symbols of their own, from `nearest` apertures to ten times as far."""
    angle_deg = rng.uniform(25, 155, paths)
    steering = array.steering(angle_deg, nearest * array.aperture_m * rng.uniform(1, 10, paths))
    symbols = gaussian(rng, slots * paths, SNAPSHOTS).reshape(slots, paths, -1)
    channel = steering @ symbols / math.sqrt(paths)
    return Case(array, channel, np.tile(angle_deg, (slots, 1)), False)


Scene = Callable[[Generator], Case]


def _in_turn(scene: Scene, times: int) -> Scene:
    """So many draws of a scene, one after another, so that the channel jumps."""

    def draw(rng: Generator) -> Case:
        cases = [scene(rng) for _ in range(times)]
        channel = np.concatenate([case.channel for case in cases])
        angle_deg = np.concatenate([case.angle_deg for case in cases])
        return replace(cases[0], channel=channel, angle_deg=angle_deg)

    return draw


def _with(scene: Scene, snr_db: float = 10, sources: int | None = None, **settings: Any) -> Scene:
    """In the names of the settings, two underscores stand for the dot."""
    named = {key.replace("__", "."): value for key, value in settings.items()}
    return lambda rng: replace(scene(rng), snr_db=snr_db, sources=sources, settings=named)


def _flawed(scene: Scene, gain_db: float, phase_deg: float, dead: int = 0) -> Scene:
    def draw(rng: Generator) -> Case:
        case = scene(rng)
        gains = gain_errors(rng, (case.array.elements, 1), gain_db, phase_deg)
        gains[rng.permutation(len(gains))[:dead]] = 0
        return replace(case, channel=gains * case.channel)

    return draw


def _shaped(rng: Generator) -> Case:
    """One source, which fades along the array, and whose radio shapes the band."""
    case = _among_scatterers(rng, _sounded, 10, 1)
    along = np.linspace(0, rng.uniform(1, 3), LINE.elements)[:, None]
    droop = np.cos(2 * TONES_HZ / np.ptp(TONES_HZ))
    return replace(case, channel=case.channel * np.exp(0.5 - along) * droop)


def _without_noise(rng: Generator) -> Case:
    """A gated echo, as in ultrasound: its noise and its flaws fall away from one dimension."""
    case = _flawed(partial(_of_sources, slots=1, paths=1), 1, 10)(rng)
    sizes = 0.2 * 0.3 ** np.arange(16)
    clutter = gaussian(rng, LINE.elements, len(sizes)) * sizes
    return replace(case, channel=case.channel + clutter @ gaussian(rng, len(sizes), SNAPSHOTS))


def _reverberant(rng: Generator) -> Case:
    """A wide signal at four sensors, with diffuse echoes that come and go."""
    array, slots, bins_hz = Array.ula(4, 1e9), 12, np.fft.fftfreq(256, 1 / 800e6)
    angle_deg = rng.uniform(40, 140)
    steering = array.at(np.array([[math.radians(angle_deg), 0, 0]]), 1e9 + bins_hz)[..., 0].T
    echoes = gaussian(rng, slots * 4, 8).repeat(32, axis=1).reshape(slots, 4, -1)
    spectrum = gaussian(rng, slots, len(bins_hz))[:, None] * np.exp(-np.abs(bins_hz) / 300e6)
    heard = (steering + rng.uniform(0.1, 0.5, (slots, 1, 1)) * echoes) * spectrum
    channel = 2 * np.fft.ifft(heard, norm="ortho")
    return Case(array, channel, np.full((slots, 1), angle_deg), False)


_FOUR, _EIGHT, _SIXTEEN = (Array.ula(elements, CARRIER_HZ) for elements in (4, 8, 16))
_SPARSE = Array.ula(6, CARRIER_HZ, 0.8 * LINE.wavelength_m)
_WALK = partial(_in_a_room, send=_sounded, slots=28, step_m=WALK_M)
_NEW_SOURCE = partial(_of_sources, slots=1, paths=3)
_EQUAL_ECHOES = partial(
    _among_scatterers, send=_overheard, slots=1, paths=3, fall_db=0, view_deg=(20, 60)
)
_CSI = partial(_among_scatterers, send=_sounded, slots=6, paths=2, array=_FOUR)

# By kind, and then by name.
SCENES: dict[str, dict[str, Scene]] = {
    "still": {
        "new sources": _in_turn(_NEW_SOURCE, 48),
        "faint sources": _with(_in_turn(_NEW_SOURCE, 32), -3),
        "new echoes": _in_turn(partial(_among_scatterers, send=_overheard, slots=3, paths=3), 4),
        "three given echoes": _with(
            _in_turn(_EQUAL_ECHOES, 40),
            20,
            region__angle_deg=[20, 60],
            region__range_m=[1, 21],
            estimator__paths=3,
            accumulator__window=1,
        ),
        "new pilots": _in_turn(partial(_among_scatterers, send=_sounded, slots=1, paths=3), 6),
        "room": partial(_in_a_room, send=_overheard, slots=20, step_m=0),
        "panel": partial(
            _in_a_room, send=_overheard, slots=8, step_m=0, array=Array.upa(8, 8, 28e9)
        ),
        "outside the region": _with(
            partial(_of_sources, slots=3, paths=1), region__angle_deg=[80, 100]
        ),
        "too near": partial(_of_sources, slots=3, paths=1, nearest=0.1),
    },
    "moving": {
        "walk": _WALK,
        "run": partial(_WALK, slots=20, step_m=10 * WALK_M),
        "run, unknown symbols": partial(_WALK, send=_overheard, slots=24, step_m=10 * WALK_M),
        "jump": _in_turn(partial(_WALK, slots=12), 2),
    },
    "dense": {
        "30 paths": partial(_among_scatterers, send=_sounded, slots=12, paths=30, doppler=0.07),
        "200 paths": partial(_among_scatterers, send=_sounded, slots=12, paths=200, doppler=0.02),
    },
    "flawed": {
        "gains": _flawed(_WALK, 1, 20, dead=2),
        "shifters": _with(partial(_WALK, slots=20), combiner__shifter_error_deg=6),
        "new sources, gains": _flawed(_in_turn(_NEW_SOURCE, 96), 0.5, 12),
        "shaped source": _with(_shaped, 20, sources=1, estimator__track=True),
        "no noise": _with(_in_turn(_without_noise, 12), 120),
    },
    "few chains": {
        "one chain": _with(
            _in_turn(partial(_of_sources, slots=24, paths=1, array=_SIXTEEN), 2),
            combiner__rf_chains=1,
        ),
        "two chains": _with(partial(_of_sources, slots=16, paths=2), combiner__rf_chains=2),
        "three chains": _with(
            _in_turn(partial(_of_sources, slots=1, paths=1), 16), combiner__rf_chains=3
        ),
        "two chains, any gains": _with(
            _flawed(
                partial(_among_scatterers, send=_sounded, slots=24, paths=20, array=_SIXTEEN),
                2,
                180,
            ),
            25,
            combiner__rf_chains=2,
        ),
    },
    "few elements": {
        "four antennas": _with(_CSI, 25),
        "four antennas, any phases": _with(_flawed(_CSI, 0, 180), 25),
        "eight antennas, echoes": _with(
            _flawed(
                partial(
                    _among_scatterers, send=_overheard, slots=8, paths=4, array=_EIGHT, fall_db=20
                ),
                0.5,
                5,
            ),
            20,
        ),
        "sparse": _with(partial(_of_sources, slots=4, paths=1, array=_SPARSE), 20),
        "reverberant": _with(_reverberant, 25, sources=1, source__sample_rate_hz=800e6),
    },
}
