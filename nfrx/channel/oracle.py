"""What a receiver could do if it were told all about the channel but its paths' amplitudes.

Both forms are taken from the true channel, and not from a model of it. So they hold whatever the
emulator did: Doppler, a packet's own phase, flawed elements, or waves that are not spherical.
"""

import math

import numpy as np

from nfrx.model.array import Array
from nfrx.numeric import Complex, Real, energy

_RANK_SHARE = 1e-5  # of the greatest singular value; single precision leaves a hundredth of that


def true_basis(channel: Complex, paths: int) -> Complex:
    """B (M×b), for which B·Bᴴ is the covariance of the channel's columns. Echoes share a column."""
    vectors, sizes, _ = np.linalg.svd(channel.astype(complex), full_matrices=False)
    rank = min(paths, np.count_nonzero(sizes > _RANK_SHARE * sizes[0]))
    return np.asarray(vectors[:, :rank] * sizes[:rank] / math.sqrt(channel.shape[1]))


def true_parts(
    array: Array, points: Real, delay_s: Real, offset_hz: Real, channel: Complex
) -> Complex:
    """Each path's part of a channel on tones, and last what they leave: (d + 1)×M×N."""
    ramps = np.exp(-1j * math.tau * np.outer(delay_s, offset_hz))
    each = zip(points, ramps, strict=True)
    atoms = [array.over_tones(point[None], offset_hz, ramp[:, None]) for point, ramp in each]
    flat = np.reshape(atoms, (len(points), channel.size)).astype(complex)
    gains = np.linalg.lstsq(flat.conj() @ flat.T, flat.conj() @ channel.ravel(), _RANK_SHARE**2)[0]
    parts = (gains[:, None] * flat).reshape(-1, *channel.shape)
    return np.concatenate([parts, [channel - parts.sum(axis=0)]])


def normal_equations(parts: Complex, sensing: Complex, samples: Complex) -> tuple[Complex, Complex]:
    """DᴴD and Dᴴy of one whitened look, for a factor on each part."""
    atoms = (sensing @ parts).reshape(len(parts), -1)
    return atoms.conj() @ atoms.T, atoms.conj() @ samples.ravel()


def oracle_channel(
    parts: Complex, gram: Complex, matched: Complex, noise_power: float
) -> tuple[Complex, float]:
    """The LMMSE Ĥ for factors of power 1, from the looks' summed equations; and its NMSE."""
    spread = np.linalg.pinv(gram + noise_power * np.eye(len(gram)), hermitian=True)
    flat = parts.reshape(len(parts), -1)
    error = noise_power * np.trace(spread @ flat.conj() @ flat.T).real
    return np.tensordot(spread @ matched, parts, 1), error / (energy(parts.sum(axis=0)) or 1)
