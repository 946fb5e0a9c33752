"""Hybrid data beams for U users on T tones, and the rates that they give.

As with a combiner, user u is served by fᴴ·h, where f is column u of analogue·digital. So both
hold the conjugates of what the hardware multiplies by.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from nfrx.numeric import Complex, Real

Precoding = Literal["matched", "zero-forcing"]
_SINGULAR = 1e-6  # users or chains that are more alike than this count as one


def analogue_beams(channels: Complex, chains: int) -> Complex:
    """Phase-only columns (M×K), for channels U×M×T.

    The users who are heard take turns. Each first gets the phases of its strongest direction over
    the band, and then those of the next, which holds its echoes.
    """
    heard = channels[channels.any(axis=(1, 2))] if channels.any() else channels
    strongest = np.linalg.svd(heard, full_matrices=False)[0]
    in_turn = strongest.transpose(1, 2, 0).reshape(channels.shape[1], -1)
    columns = in_turn[:, np.arange(chains) % in_turn.shape[1]]
    return np.asarray(np.exp(1j * np.angle(columns)) / math.sqrt(channels.shape[1]))


def hybrid_beams(
    channels: Complex, chains: int, method: Precoding, built: Callable[[Complex], Complex]
) -> tuple[Complex, Complex]:
    """The analogue weights (M×K) as the front end has `built` them, and the digital ones (T×K×U).

    The users who are heard share a power of 1 on each tone evenly.
    """
    analogue = built(analogue_beams(channels, chains))
    basis, sizes, turn = np.linalg.svd(analogue, full_matrices=False)
    rank = np.count_nonzero(sizes > _SINGULAR * sizes[0])
    seen = basis[:, :rank].conj().T @ channels.transpose(2, 1, 0)
    beams = _unit(seen)
    if method == "zero-forcing":
        beams = _unit(np.linalg.pinv(beams, _SINGULAR).conj().mT * seen.any(axis=1, keepdims=True))
    beams /= math.sqrt(np.count_nonzero(channels.any(axis=(1, 2))) or 1)
    return analogue, turn[:rank].conj().T / sizes[:rank] @ beams


def rates_bps_hz(channels: Complex, analogue: Complex, digital: Complex, noise: float) -> Real:
    """Each user's log₂(1 + SINR), as a mean over the tones. The others' beams count as noise."""
    power = np.square(np.abs((analogue @ digital).conj().mT @ channels.transpose(2, 1, 0)))
    own = power.diagonal(axis1=1, axis2=2)
    others = (power.sum(axis=1) - own).clip(0)
    return np.asarray(np.log2(1 + own / (others + noise + 1e-30)).mean(axis=0))


def _unit(columns: Complex) -> Complex:
    return np.asarray(columns / (np.linalg.norm(columns, axis=-2, keepdims=True) + 1e-300))
