"""Phase-only combiners: M×K matrices W whose entries have modulus 1/√M, so that Y = WᴴX."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.random import Generator

from nfrx.fit import Fit, points_of, sources_of
from nfrx.model.array import Array, as_fitted
from nfrx.model.points import directions
from nfrx.numeric import FIRST_NULL_RAD, Complex

_OFFSET_BEAMWIDTHS = 0.35
_OFFSET_RAD = _OFFSET_BEAMWIDTHS * FIRST_NULL_RAD  # the same, as RMS phase
_SAME_BEAM_CORRELATION = 0.9


def random_combiner(rng: Generator, elements: int, chains: int) -> Complex:
    """Phases uniform in [0, 2π)."""
    return np.asarray(random_combiners([rng], elements, chains)[0])


def random_combiners(rngs: Iterable[Generator], elements: int, chains: int) -> Complex:
    """One from each generator, in turn."""
    drawn = [rng.standard_normal((elements, 2 * chains)) for rng in rngs]
    return _phase_only(np.array(drawn).view(np.complex128))


def steered_combiner(rng: Generator, array: Array, chains: int, fit: Fit | None) -> Complex:
    """Beams astride each path, strongest first, and random columns for the rest.

    One beam alone is blind to angle, so a path has two on a line, and else three. At least one
    column stays random, to find new paths. Where looks are pooled, beams that do not all fit take
    turns, and half of the columns are random.
    """
    weights = random_combiner(rng, array.elements, chains)
    if fit is None:
        return weights
    array = as_fitted(array, fit)
    beams = _beams(array, fit)
    alike = (np.abs(beams.conj().T @ beams) > _SAME_BEAM_CORRELATION).tolist()
    chosen: list[int] = []
    for beam, row in enumerate(alike):
        if not any(row[other] for other in chosen):
            chosen.append(beam)
    if len(chosen) >= chains and (fit.looks > 1 or chains == 1):
        aimed = (chains + int(rng.integers(2))) // 2
        chosen = rng.permutation(chosen[: 8 * chains])[:aimed].tolist()
        if chains > 1 and (echoes := _all_echoes(array, fit)) is not None:
            beams[:, chosen[0]] = _phase_only(echoes)
    else:
        del chosen[chains - 1 :]
    weights[:, : len(chosen)] = beams[:, chosen]
    return weights


def _beams(array: Array, fit: Fit) -> Complex:
    order = np.argsort(-fit.power)
    u = 1 / fit.range_m[order]
    if array.is_line:
        offset = _OFFSET_BEAMWIDTHS * array.beamwidth * np.array([-1, 1])
        c = np.clip(np.cos(np.radians(fit.angle_deg[order]))[:, None] + offset, -1, 1)
        return _phase_only(array.response(c.ravel(), np.repeat(u, 2)))
    corners = np.array([[1, 0, 0], [-0.5, 0.87, 0], [-0.5, -0.87, 0]]) * _OFFSET_RAD
    offsets = corners @ np.linalg.pinv(array.beamspace_rad, 1e-6).T
    towards = directions(points_of(fit)[order])[:, None] + offsets
    return _phase_only(array.response(towards.reshape(-1, 3), np.repeat(u, 3)))


def _all_echoes(array: Array, fit: Fit) -> Complex | None:
    """What the strongest waveform puts on the elements, if the paths share waveforms."""
    if fit.source_covariance is None:
        return None
    points, sources = sources_of(fit)
    return np.asarray(array.at(points) @ np.linalg.eigh(sources)[1][:, -1])


def cycled(cycle: Complex, slots: range) -> Complex:
    """Each slot's W, from a stack that repeats. A stack of one serves them all."""
    return cycle if len(cycle) == 1 else cycle[np.arange(slots.start, slots.stop) % len(cycle)]


def as_built(weights: Complex, has_subarrays: bool, phase_bits: int | None) -> Complex:
    """Phase-only weights, as far as this wiring and these phase shifters can make them."""
    weights = subarrays(weights) if has_subarrays else weights
    return weights if phase_bits is None else quantise(weights, phase_bits)


def subarrays(weights: Complex) -> Complex:
    """Keep each chain to its own run of elements. Its column keeps a norm of 1."""
    elements, chains = weights.shape[-2:]
    wired = np.arange(elements)[:, None] * chains // elements == np.arange(chains)
    return np.asarray(weights * wired * np.sqrt(elements / wired.sum(axis=0)))


def quantise(weights: Complex, phase_bits: int) -> Complex:
    """Round each phase to the nearest of 2^bits, and keep its modulus."""
    step = 2 * np.pi / 2**phase_bits
    rounded: Complex = np.abs(weights) * np.exp(1j * step * np.round(np.angle(weights) / step))
    return rounded


def _phase_only(columns: Complex) -> Complex:
    columns = columns + 1e-300  # an element with no gain still needs a phase
    elements = columns.shape[max(columns.ndim - 2, 0)]
    weights: Complex = columns * (1 / math.sqrt(elements) / np.abs(columns))
    return weights
