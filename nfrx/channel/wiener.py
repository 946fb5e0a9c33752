"""The Wiener filter: the channel from its second-order statistics, with no paths.

Each delay tap n of the window's whitened looks is taken as Gaussian, with the covariance
pₙ·C + N₀I, where C = (D·diag(s)·Dᴴ)∘sinc(2·spread·Δt). D holds the atoms of far directions and of
single elements, s is their spectrum, and the Doppler spectrum is flat out to ±spread cycles a
slot. The statistics are learnt by maximum likelihood as the slots come, in multiplicative steps.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nfrx.channel.alignment import (
    best_phases,
    delay_profile,
    likeliest_timing,
    peak_delay,
    refinement,
)
from nfrx.channel.taps import TapPrior, likeliest_prior, white_parts
from nfrx.kernels.grid import spaced_directions
from nfrx.model.array import Array
from nfrx.model.recent import Recent
from nfrx.model.region import Region
from nfrx.model.tones import Tones
from nfrx.numeric import FIRST_NULL_RAD, Complex, Real
from nfrx.rules import Rules

# The Doppler spreads that are tried, in cycles a slot. The least above zero rotates a path by a
# sixteenth of a cycle in 16 slots, and the greatest makes the looks independent.
DOPPLER_SPREADS = 0.0, *(0.5 / 2.0 ** np.arange(7, -1, -1))
INDEPENDENT = len(DOPPLER_SPREADS) - 1  # the index of that last spread
_LEAST_DIRECTIONS = 4  # to a unit of cosine, which is two to a beamwidth of four elements


class WhitenedLook(NamedTuple):
    slot: int
    sensing: Complex  # K×M
    samples: Complex  # K×N
    offset_hz: Real | None  # if the columns are known pilots


@dataclass
class _Held:
    look: WhitenedLook
    atoms: Complex  # D, behind its W
    turn: Complex  # the factor on each column that aligns it with the others


class _Posterior(NamedTuple):
    cost: float  # the negative log-likelihood
    spread: int  # an index of DOPPLER_SPREADS
    prior: TapPrior
    weights: Complex  # GK×N: (pₙ·C + N₀I)⁻¹ times each tap
    turns: Complex  # G×N


class WienerFilter:
    """For looks like the `first`. With `is_free`, each has a phase and a timing of its own.

    Adding a look costs nothing until an estimate is asked for.
    """

    def __init__(self, array: Array, first: WhitenedLook, is_free: bool, rules: Rules) -> None:
        self._array, self._first, self._rules = array, first, rules
        self._tones = None if first.offset_hz is None else Tones(array, first.offset_hz)
        self._is_free = is_free
        chains, columns = first.samples.shape
        self._order = np.arange(columns) if first.offset_hz is None else first.offset_hz.argsort()
        rows = min(rules.auto_chain_looks, rules.filter_repeats * array.elements)
        self._looks, self._length = Recent[WhitenedLook](), max(rows // chains, 1)
        self._held: list[_Held] = []  # the looks of the last estimate
        self._spread: int | None = None  # of the last estimate from several looks
        self._neighbours = cycle([-1, 1])

    def takes(self, look: WhitenedLook) -> bool:
        same_tones = np.array_equal(look.offset_hz, self._first.offset_hz)  # type: ignore[arg-type]
        return same_tones and look.samples.shape == self._first.samples.shape

    def add(self, look: WhitenedLook) -> None:
        self._looks.add(look.slot, look, self._length)

    def estimate(self) -> tuple[Complex, float]:
        """The newest look's channel (M×N), and its expected error as a share of its power."""
        self._held = [held for held in self._held if held.look.slot >= self._looks[0].slot]
        unseen = self._looks[len(self._held) :]
        for look in unseen:
            self._held.append(_Held(look, look.sensing @ self._steering, self._first_turn(look)))
        for _ in range(min(len(unseen), self._rules.few_slots) - 1):  # make up for lost steps
            self._learn(self._likeliest())
        posterior = self._likeliest()
        newest = self._newest(posterior)
        self._learn(posterior)
        return newest

    def least_error(self) -> float:
        """A cheap guess at that error, for a still channel that is white over the elements."""
        newest = self._looks[-1]
        seen = len(newest.samples) / self._array.elements
        if self._tones is None:
            return 1 - seen
        repeats, levels = len(self._looks) * seen, delay_profile(self._tones, newest.samples)
        noise = float(np.median(levels))
        powers, noise = (levels - noise).clip(0) + 1e-300, noise / max(repeats, 1)
        left = (powers * noise / (powers + noise)).sum() / powers.sum()
        return float(1 - min(repeats, 1) * (1 - left))

    @cached_property
    def _steering(self) -> Complex:
        """D, whose columns all have the energy M. Directions alone cannot draw uneven gains."""
        array, view = self._array, Region.whole_view(self._array)
        scale = array.beamspace_rad / (FIRST_NULL_RAD / 2)  # two directions to a beamwidth
        angles = spaced_directions(scale, view.bounds(array), view.facing(array), _LEAST_DIRECTIONS)
        far = array.at(np.column_stack([angles, np.zeros(len(angles))]))
        return np.hstack([far, math.sqrt(array.elements) * np.eye(array.elements)])

    @cached_property
    def _spectrum(self) -> Real:
        atoms = self._steering.shape[1]
        return np.full(atoms, 1 / atoms)

    def _first_turn(self, look: WhitenedLook) -> Complex:
        """The strongest path is put on a tap, so that its power does not leak into the others."""
        tones = self._tones
        if tones is None:
            return np.ones(look.samples.shape[1], complex)
        if self._held and not self._is_free:
            return self._held[-1].turn
        own = delay_profile(tones, look.samples)
        if self._held:
            aligned = np.concatenate([held.look.samples * held.turn for held in self._held])
            usual = delay_profile(tones, aligned)
            timing = likeliest_timing(tones, own, usual + self._rules.white_share * usual.mean())
        else:
            timing = peak_delay(tones, own)
        return np.asarray(np.exp(2j * np.pi * tones.offset * timing))

    def _likeliest(self) -> _Posterior:
        atoms = self._atoms()
        spatial = (atoms * self._spectrum) @ atoms.conj().T
        posteriors = (self._under(spatial, spread) for spread in sorted(self._spreads_to_try()))
        return min(posteriors, key=attrgetter("cost"))

    def _spreads_to_try(self) -> set[int]:
        """The indices of the Doppler spreads that compete in this step.

        Misaligned looks pass for fast fading, under which they are never aligned. So a still
        channel is tried too.
        """
        if self._tones is None or len(self._held) == 1:
            return {INDEPENDENT}
        if self._spread is None or len(self._held) <= self._rules.few_slots:
            return set(range(0, INDEPENDENT + 1, 2))
        step = next(self._neighbours)
        spreads = {self._spread, min(max(self._spread + step, 0), INDEPENDENT)}
        return spreads | {0} if step > 0 else spreads

    def _under(self, spatial: Complex, spread: int) -> _Posterior:
        values, basis = np.linalg.eigh(spatial * self._correlation(spread))
        samples = np.array([held.look.samples for held in self._held])
        turns = np.array([held.turn for held in self._held])
        if self._tones is not None and self._is_free and len(samples) > 1:
            turns = turns * self._alignment(self._tones, values, basis, samples * turns[:, None])
        projected = basis.conj().T @ self._taps(samples * turns[:, None]).reshape(len(basis), -1)
        prior = likeliest_prior(values, basis, projected, self._rules.power_steps)
        cost = np.sum(np.log(prior.variances) + np.square(np.abs(projected)) / prior.variances)
        return _Posterior(float(cost), spread, prior, basis @ (projected / prior.variances), turns)

    def _alignment(self, tones: Tones, values: Real, basis: Complex, samples: Complex) -> Complex:
        """The factors (G×N) that align these looks (G×K×N): first their phases, then both.

        Until the last step the band is tapered, or each look would be drawn to put its strongest
        path on a tap of its own.
        """
        rate, steps = 2j * np.pi * tones.offset, self._rules.alignment_steps
        turns, taper = np.ones_like(samples[:, 0]), np.cos(np.pi * tones.offset) ** 2
        for step in range(steps):
            aligned = samples * (turns * taper if step < steps - 1 else turns)[:, None]
            taps = self._taps(aligned)
            prior = likeliest_prior(values, basis, basis.conj().T @ taps.reshape(len(basis), -1), 0)
            parts = white_parts(prior, taps)
            if step:
                phase, timing = refinement(parts, white_parts(prior, self._taps(aligned * rate)))
            else:
                phase, timing = best_phases(parts), np.zeros(len(parts))
            turns = turns * np.exp(1j * phase[:, None] + timing[:, None] * rate)
        return turns

    def _newest(self, posterior: _Posterior) -> tuple[Complex, float]:
        (basis, variances, powers), spectrum = posterior.prior, self._spectrum
        fading = self._correlation(posterior.spread)[-1]
        cross = self._steering @ (self._atoms() * spectrum * fading[:, None]).conj().T
        channel = self._columns(cross @ posterior.weights * powers) / posterior.turns[-1]
        whole = np.square(np.abs(self._steering)).sum(axis=0) @ spectrum * powers.sum()
        known = np.square(np.abs(cross @ basis)).sum(axis=0) @ (powers**2 / variances).sum(axis=1)
        return np.ascontiguousarray(channel), float(1 - known / whole)

    def _learn(self, posterior: _Posterior) -> None:
        """Keep the alignment, and scale each atom's power by what it shows over what was due."""
        (basis, variances, powers), weights = posterior.prior, posterior.weights
        for held, turn in zip(self._held, posterior.turns, strict=True):
            held.turn = turn
        self._spread = posterior.spread if len(self._held) > 1 else None
        atoms, fading = self._atoms(), self._correlation(posterior.spread)
        seen = (weights * powers) @ weights.conj().T
        expected = (basis * (powers / variances).sum(axis=1)) @ basis.conj().T
        shown, due = (np.vecdot(atoms.T, ((x * fading) @ atoms).T).real for x in (seen, expected))
        spectrum = self._spectrum * np.sqrt((shown.clip(0) + 1e-300) / (due.clip(0) + 1e-300))
        self._spectrum = spectrum + self._rules.white_share * spectrum.mean()

    def _atoms(self) -> Complex:
        return np.concatenate([held.atoms for held in self._held])

    def _correlation(self, spread: int) -> Real:
        slots, chains = [held.look.slot for held in self._held], len(self._first.samples)
        of_looks = np.sinc(2 * DOPPLER_SPREADS[spread] * np.subtract.outer(slots, slots))
        return np.asarray(of_looks.repeat(chains, axis=0).repeat(chains, axis=1))

    def _taps(self, columns: Complex) -> Complex:
        return np.fft.ifft(columns[..., self._order], norm="ortho")

    def _columns(self, taps: Complex) -> Complex:
        return np.fft.fft(taps, norm="ortho")[:, self._order.argsort()]
