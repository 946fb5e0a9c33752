"""The Wiener filter: the channel from its second-order statistics, with no paths.

Each delay tap n of the window's whitened looks is taken as Gaussian, with the covariance
pₙ·C + N₀I, where C = (D·diag(s)·Dᴴ)∘sinc(2·spread·Δt). D holds the atoms of far directions, s is
the angular spectrum, and the Doppler spectrum is flat out to ±spread cycles a slot. One
eigendecomposition of C serves all taps. The statistics are learnt by maximum likelihood as the
slots come, in multiplicative steps.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfrx.kernels.grid import spaced_directions
from nfrx.kernels.pilots import PILOT_FLOOR, align
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.tones import Tones
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import rules_in_force

# The last makes looks independent. The first rotates a path by a sixteenth of a cycle in 16 slots.
DOPPLER_SPREADS = 0.0, *(0.5 / 2.0 ** np.arange(7, -1, -1))
_RELATED, _UNRELATED = range(8), range(8, 9)  # for pilots, and for unknown symbols
GUIDE_SPREAD = 4  # at most; misaligned looks pass for fast fading, which would leave them so
GUIDE_NOISE = 0.5  # of the power; with the true noise, a room at 30 dB loses over 20 dB
SPECTRUM_STEP_RAD = 0.9  # as RMS phase: two directions to a beamwidth
POWER_STEPS = 8  # on the taps' powers and the noise, in each slot
WHITE_SHARE = 1e-3  # of the mean spectrum, kept in every direction so that it can grow again


class WhitenedLook(NamedTuple):
    slot: int
    sensing: Complex  # K×M
    samples: Complex  # K×N
    offset_hz: Real | None  # if the columns are known pilots


@dataclass
class _Held:
    slot: int
    atoms: Complex  # K×Q
    samples: Complex  # K×N, with its own phase and timing taken out


class _Posterior(NamedTuple):
    cost: float  # the negative log-likelihood
    spread: int  # an index of DOPPLER_SPREADS
    basis: Complex  # of C
    variances: Real  # GK×N: in that basis, of each tap
    powers: Real  # p
    weights: Complex  # GK×N: (pₙ·C + N₀I)⁻¹ times each tap

    def noisier(self) -> "_Posterior":
        """As it would be if the noise had at least GUIDE_NOISE of the power."""
        variances = _with_guide_noise(self.variances)
        projected = self.basis.conj().T @ self.weights * (self.variances / variances)
        return self._replace(variances=variances, weights=self.basis @ projected)


class WienerFilter:
    """For looks of one shape. `missed` is the share of the newest that the others left unpredicted.

    Without pilots, nothing lasts from look to look but the angular spectrum.
    """

    def __init__(self, array: Array, first: WhitenedLook) -> None:
        self._array, self._first, self.missed = array, first, 1.0
        self._tones = None if first.offset_hz is None else Tones(array, first.offset_hz)
        columns = first.samples.shape[1]
        self._order = np.arange(columns) if first.offset_hz is None else first.offset_hz.argsort()
        self._looks: deque[_Held] = deque(maxlen=window_slots(len(first.samples)))
        self._spectrum = np.full(self._steering.shape[1], 1 / self._steering.shape[1])
        self._posterior: _Posterior | None = None
        self._guide: _Posterior  # by which looks are aligned
        self._profile: Real = np.ones(1)  # of the looks' power over delay

    def takes(self, look: WhitenedLook) -> bool:
        same_tones = np.array_equal(look.offset_hz, self._first.offset_hz)  # type: ignore[arg-type]
        return same_tones and look.samples.shape == self._first.samples.shape

    def __call__(self, look: WhitenedLook) -> Complex:
        """Take in a look, and return Ĥ (M×N) as that look saw it."""
        held, rotation = _Held(look.slot, look.sensing @ self._steering, look.samples.copy()), None
        if self._posterior is not None and self._tones is not None:
            predicted = held.atoms @ self._over_directions(self._posterior, look.slot)
            guide = held.atoms @ self._over_directions(self._guide, look.slot)
            weighted = self._columns(self._taps(guide) / self._guide.variances.mean(axis=0))
            rotation = self._align(weighted, held.samples)
            self.missed = energy(held.samples - predicted) / energy(held.samples)
        self._looks.append(held)
        posterior = self._posterior = self._likeliest(look.slot)
        channel = self._steering @ self._over_directions(posterior, look.slot)
        if self._tones is not None:
            slow = self._under(GUIDE_SPREAD) if posterior.spread > GUIDE_SPREAD else posterior
            self._guide = slow.noisier()
            self._realign(self._guide)
        self._learn_spectrum(posterior)
        return channel if rotation is None else channel * rotation

    @cached_property
    def _steering(self) -> Complex:
        array, view = self._array, Region.whole_view(self._array)
        scale = array.beamspace_rad / SPECTRUM_STEP_RAD
        angles = spaced_directions(scale, view.bounds(array), view.facing(array), 4)
        return array.at(np.column_stack([angles, np.zeros(len(angles))]))

    def _likeliest(self, slot: int) -> _Posterior:
        """Under the last slot's Doppler spread, or a neighbour of it; at first, under any."""
        spreads, last = _UNRELATED if self._tones is None else _RELATED, self._posterior
        if last is not None and len(self._looks) > rules_in_force().few_slots:
            near = last.spread, last.spread + (1 if slot % 2 else -1)
            spreads = range(max(min(near), spreads[0]), min(max(near), spreads[-1]) + 1)
        return min(map(self._under, spreads), key=lambda posterior: posterior.cost)

    def _under(self, spread: int) -> _Posterior:
        atoms = np.concatenate([look.atoms for look in self._looks])
        taps = self._taps(np.concatenate([look.samples for look in self._looks]))
        spatial = (atoms * self._spectrum) @ atoms.conj().T
        return _posterior(spatial * self._correlation(spread), taps, spread)

    def _over_directions(self, posterior: _Posterior, slot: int) -> Complex:
        """The mean of what comes from each direction at this slot (Q×N)."""
        fading = np.sinc(2 * DOPPLER_SPREADS[posterior.spread] * (slot - self._times()))
        atoms = np.concatenate([look.atoms for look in self._looks]) * fading[:, None]
        taps = (atoms * self._spectrum).conj().T @ posterior.weights * posterior.powers
        return self._columns(taps)

    def _realign(self, posterior: _Posterior) -> None:
        """Turn each earlier look onto what the others say of it."""
        self._profile = self._delay_profile(np.concatenate([look.samples for look in self._looks]))
        parts = (np.split(x, len(self._looks)) for x in (posterior.basis, posterior.weights))
        for look, basis, weights in zip(list(self._looks)[:-1], *parts, strict=False):
            own = basis @ (basis.conj().T @ self._taps(look.samples) / posterior.variances)
            self._align(self._columns(own - weights), look.samples)

    def _learn_spectrum(self, posterior: _Posterior) -> None:
        """Scale each direction by the power that it shows, over that which it should."""
        _, spread, basis, variances, powers, weights = posterior
        atoms = np.concatenate([look.atoms for look in self._looks])
        seen = (weights * powers) @ weights.conj().T
        expected = (basis * (powers / variances).sum(axis=1)) @ basis.conj().T
        shown, due = (
            np.vecdot(atoms.T, ((matrix * self._correlation(spread)) @ atoms).T).real
            for matrix in (seen, expected)
        )
        spectrum = self._spectrum * np.sqrt((shown.clip(0) + 1e-300) / (due.clip(0) + 1e-300))
        self._spectrum = spectrum + WHITE_SHARE * spectrum.mean()

    def _align(self, predicted: Complex, samples: Complex) -> Complex:
        """Take a look's own phase and timing out of its samples, and return what they were.

        `predicted` is over each tap's variance. The likeliest timing matches that best, and also
        puts the look's power at the delays where the others have theirs.
        """
        tones = self._tones
        assert tones is not None
        own = np.fft.rfft(self._delay_profile(samples))
        usual = np.fft.rfft(1 / self._profile)
        misplaced = np.fft.irfft(own * usual.conj(), len(tones.delays))
        misplaced = np.roll(misplaced, int(np.abs(tones.delays).argmin()))
        misplaced *= samples.size / len(tones.delays)
        match = tones.over_delays(np.vecdot(predicted.T, samples.T))
        start = tones.delays[np.argmax(2 * np.abs(match) - misplaced)]
        timing, phase = align(tones.offset, np.ascontiguousarray(predicted), samples, start)
        return np.asarray(np.exp(1j * (phase - 2 * np.pi * tones.offset * timing)))

    def _delay_profile(self, samples: Complex) -> Real:
        assert self._tones is not None
        power = np.square(np.abs(self._tones.over_delays(samples))).mean(axis=0)
        return _with_guide_noise(power)

    def _times(self) -> Real:
        slots = np.array([look.slot for look in self._looks], float)
        return np.repeat(slots, len(self._first.samples))

    def _correlation(self, spread: int) -> Real:
        slots, block = [look.slot for look in self._looks], np.ones((len(self._first.samples),) * 2)
        return np.kron(
            np.sinc(2 * DOPPLER_SPREADS[spread] * np.subtract.outer(slots, slots)), block
        )

    def _taps(self, columns: Complex) -> Complex:
        return np.fft.ifft(columns[:, self._order], norm="ortho")

    def _columns(self, taps: Complex) -> Complex:
        return np.fft.fft(taps, norm="ortho")[:, self._order.argsort()]


def window_slots(chains: int) -> int:
    return max(rules_in_force().auto_chain_looks // chains, 1)


def _with_guide_noise(power: Real) -> Real:
    return np.asarray(power + max(GUIDE_NOISE * power.mean() - power.min(), 0))


def _posterior(covariance: Complex, taps: Complex, spread: int) -> _Posterior:
    """For this C, with the taps' powers and the noise at their likeliest."""
    values, basis = np.linalg.eigh(covariance)
    values, projected = values.clip(0)[:, None], basis.conj().T @ taps
    energies = np.square(np.abs(projected))
    levels = energies.mean(axis=0)
    least = PILOT_FLOOR * levels.mean()
    # The quietest taps hold noise alone. One look in a white field could not show that otherwise.
    noise = max(min(np.percentile(levels, 25), levels.mean() / 2), least)
    powers = np.maximum(levels - noise, noise / len(taps)) / values.mean()
    for _ in range(POWER_STEPS):
        inverse = 1 / (values * powers + noise)
        shown = energies * inverse**2
        powers = powers * np.sqrt((values * shown).sum(axis=0) / (values * inverse).sum(axis=0))
        noise = max(noise * np.sqrt(shown.sum() / inverse.sum()), least)
    variances = values * powers + noise
    cost = float(np.sum(np.log(variances) + energies / variances))
    return _Posterior(cost, spread, basis, variances, powers, basis @ (projected / variances))
