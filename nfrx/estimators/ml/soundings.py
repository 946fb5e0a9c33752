"""Looks at known pilots, as a problem for the beam search."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from nfrx.estimators.ml.beam import Proposal
from nfrx.estimators.ml.looks import Front
from nfrx.estimators.ml.seeds import Seeds
from nfrx.estimators.ml.solution import UNTRIED, Solution
from nfrx.estimators.ml.tones import Tones
from nfrx.kernels.manifold import MAIN_LOBE_RAD, Space
from nfrx.kernels.pilots import Echoes, Sounding, fit_pilots
from nfrx.kernels.scan import energies, peaks
from nfrx.kernels.search import Rules
from nfrx.numeric import Complex, Real, energy

DELAYS_TRIED = 6
_SHARED = np.zeros((0, 2))
NOISELESS = 700.0  # −ln of a power below any noise, from which shortfalls are counted
FLOOR = 1e-6  # of the power received; under it, the error is the interpolation's


class PilotLook(NamedTuple):
    front: Front
    tones: Tones
    samples: Complex  # K×F, whitened
    floor: float = 0.0

    def goes_with(self, other: Self) -> bool:
        return self.tones is other.tones and self.samples.shape == other.samples.shape


class Soundings:
    """G looks at the same tones. With `free`, each has a phase and a timing of its own."""

    def __init__(
        self, space: Space, seeds: Seeds, rules: Rules, looks: list[PilotLook], free: bool
    ) -> None:
        self.rules, self.looks, self.tones, self.free = rules, looks, looks[0].tones, free
        self.spread_rad, self._space, self._seeds = space.spread_rad, space, seeds
        self.count = len(looks)
        self.samples = np.array([look.samples for look in looks])
        self.numbers = sum(look.front.chains for look in looks) * self.samples.shape[2]
        self.power = energy(self.samples) / self.numbers
        rows = self.samples.reshape(-1, self.samples.shape[2])
        sensing = np.concatenate([look.front.split for look in looks], axis=2)
        tones = self.tones
        self._data = Sounding(
            sensing,
            np.array([rows.real, rows.imag]),
            tones.offset,
            tones.wavenumber,
            tones.share,
            self.power,
        )
        # The more places and delays are tried, the better noise can pass for a path.
        self._search_price = math.log(seeds.count * tones.period)

    @property
    def averaging(self) -> float:
        rows, elements = self._data.sensing.shape[2:]
        return float(self.numbers / min(rows, elements))

    def price(self, path: int) -> float:
        """What the nth path must gain, in noise powers. Among many, one more is likely.

        With `free`, the first also pays for the looks' timings, each of which noise can exploit.
        """
        timings = (self.count - 1) * (math.log(self.tones.period) + 2) * (self.free and not path)
        return self._search_price + max(5.7 - path / 4, 1.0) + timings

    def nothing(self) -> Solution:
        """The start of a search."""
        start = Solution(factor=np.zeros((0, 1), np.complex128), delay=np.zeros(0))
        return self.refined(start, math.inf)

    def refined(self, start: Solution, tolerance: float) -> Solution:
        assert start.delay is not None
        echoes = Echoes(start.points, start.delay, start.factor[:, 0].copy(), _SHARED)
        if self.free and start.paths and (start.of is not self or start.standing is UNTRIED):
            echoes = self._timed(echoes)
        elif start.paths:
            echoes = echoes._replace(turns=start.turns.copy() if self.free else _SHARED)
        echoes, residual, error, spread, pull = fit_pilots(
            self._space, self._data, echoes, tolerance
        )
        count, noise = len(echoes.gain), error / self.numbers + FLOOR * self.power
        used = count * (len(self._space.axes) + 3)
        cost = self.numbers * math.log(noise)
        standing = UNTRIED._replace(
            score=cost + sum(map(self.price, range(count))),
            cost=cost,
            shortfall=cost + self.numbers * NOISELESS,
            dimensions=self.numbers,
            parameters=used,
            misfit=False,
        )
        noise *= self.numbers / max(self.numbers - used / 2, 1)
        return Solution(
            echoes.points,
            echoes.gain[:, None],
            True,
            noise,
            standing,
            spread * math.sqrt(noise),
            pull / noise,
            start.rival,
            delay=echoes.delay,
            turns=echoes.turns,
            residual=residual,
            of=self,
        )

    def proposals(self, parent: Solution, count: int, share: float) -> Iterator[Proposal]:
        """The best seeds at the best of the residual's strongest delays."""
        if parent.standing is UNTRIED:
            parent = self.refined(parent, math.inf)
        tones, unit = self.tones, math.sqrt(parent.noise_power)
        blind = self.free and not parent.paths and len(self.looks) > 1
        residual = self._timed_by_power() if blind else parent.residual[0] + 1j * parent.residual[1]
        residual = residual.reshape(-1, len(tones.offset)) / unit
        spectrum = tones.over_delays(residual)
        at_delay = np.vecdot(spectrum.T, spectrum.T).real / len(tones.offset)
        least = 0.7 * self.price(parent.paths) if parent.paths >= self.rules.fewest else -math.inf
        best = None
        for cell in np.argsort(-at_delay)[:DELAYS_TRIED].tolist():
            # No path explains more than lies at its delay, unless a wide band spreads it.
            if at_delay[cell] < least and len(tones.band_hz) == 1:
                break
            rows = tones.at_delay(residual, tones.delays[cell]).conj()
            if (top := float((falls := self._falls(rows, blind)).max())) > least:
                least, best = top, (falls, rows, tones.delays[cell])
        if best is not None:
            falls, rows, delay = best
            for seed in peaks(falls, self._seeds.beams, count, MAIN_LOBE_RAD, share).tolist():
                start = partial(self._added, parent, rows * unit, seed, delay, blind)
                yield Proposal(parent.standing.cost - float(falls[seed]), start)

    def has_a_needless_path(self, found: Solution) -> bool:
        """Whether one that may go has less energy in the looks than its price."""
        weakest = found.power.min(initial=math.inf) * self.numbers / found.noise_power
        return found.paths > self.rules.fewest and weakest < self.price(found.paths - 1) / 2

    def with_room(self, found: Solution) -> Solution:
        """Paths near one delay share the chains' numbers there. The strong ones set the room."""
        assert found.delay is not None
        strong = found.power >= found.power.max(initial=0) / 10
        near = (np.abs(np.subtract.outer(found.delay[strong], found.delay)) < 1).sum(axis=1)
        each = self.numbers / len(self.tones.offset) / near.max(initial=1)
        found.standing = found.standing._replace(room=each * max(found.paths, 1))
        return found

    def is_crowded(self, found: Solution) -> bool:
        """Whether the paths near some delay use up most of the looks' numbers there."""
        rows = self.numbers / len(self.tones.offset)
        return rows < 2 or found.standing.room < min(rows, 3) * found.paths

    def _falls(self, rows: Complex, blind: bool) -> Real:
        """The energy that each seed would explain, less its handicap; if `blind`, at any phases."""
        atoms, per_norm = self._seed_atoms
        if blind:
            look = np.arange(rows.shape[1]) // self.samples.shape[1]
            each = ((rows * (look == index)).reshape(1, -1) for index in range(len(self.looks)))
            matched = np.square(np.sum([np.sqrt(energies(row, atoms)) for row in each], axis=0))
        else:
            matched = energies(rows.reshape(1, -1), atoms)
        whole = energy(rows) * len(rows) / len(self.tones.offset)
        return np.asarray(whole - (whole - matched * per_norm) * self._handicap)

    @cached_property
    def _seed_atoms(self) -> tuple[Real, Real]:
        """Those of every sub-band and look, one below another, and one over their energies."""
        parts = [
            look.front.seed_atoms(self._seeds, hz)
            for hz in self.tones.band_hz
            for look in self.looks
        ]
        atoms = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
        tones_each = len(self.tones.offset) / len(self.tones.band_hz)
        return atoms, 1 / (np.einsum("pkq,pkq->q", atoms, atoms) * tones_each + 1e-30)

    @cached_property
    def _handicap(self) -> Real:
        """A factor on what each seed would leave, which is a prior for its range.

        Most seeds lie within a few apertures, and most paths do not. With no prior, a near seed
        would often fit by chance better than the far one that is right.
        """
        return np.asarray(
            self._seeds.nearness ** (2 / (self.samples.size / len(self.tones.offset)))
        )

    def _added(
        self, parent: Solution, rows: Complex, seed: int, delay: float, blind: bool
    ) -> Solution:
        """`parent` with a path at a seed, and the gain that the residual's `rows` have there."""
        assert parent.delay is not None
        atoms, per_norm = self._seed_atoms
        matched = rows.ravel() * (atoms[0, :, seed] + 1j * atoms[1, :, seed])
        if blind:
            matched = np.abs(matched.reshape(len(rows), len(self.looks), -1).sum(axis=(0, 2)))
        gain = matched.sum().conjugate() * per_norm[seed] + 0j
        points = np.concatenate([parent.points, [self._seeds.points[seed]]])
        factor, delays = np.concatenate([parent.factor, [[gain]]]), np.append(parent.delay, delay)
        return Solution(points, factor, True, delay=delays, turns=parent.turns, of=self)

    def _timed_by_power(self) -> Complex:
        """The looks, each delayed until its power over delay is most like the others'."""
        spectrum = self.tones.over_delays(self.samples)
        profiles = np.fft.rfft(np.square(np.abs(spectrum)).sum(axis=1))
        shifts = np.fft.irfft(profiles * profiles[-1].conj(), spectrum.shape[2]).argmax(axis=1)
        delays = shifts * (self.tones.delays[1] - self.tones.delays[0])
        turns = np.exp(2j * np.pi * np.outer(self.tones.wrapped(delays), self.tones.offset))
        return np.asarray(self.samples * turns[:, None])

    def _timed(self, echoes: Echoes) -> Echoes:
        """The echoes, with the delay at which each look matches them best. Its phase follows."""
        residual = fit_pilots(self._space, self._data, echoes, math.inf)[1]
        model = self.samples - (residual[0] + 1j * residual[1]).reshape(self.samples.shape)
        match = self.tones.over_delays((model.conj() * self.samples).sum(axis=1) / self.power)
        turns = np.zeros((len(self.looks), 2))
        turns[:, 1] = self.tones.delays[np.abs(match).argmax(axis=1)]
        return echoes._replace(turns=turns)
