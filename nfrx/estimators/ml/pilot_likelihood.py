"""Looks at known pilots, as a likelihood for the search."""

import math
from dataclasses import dataclass

import numpy as np

from nfrx.estimators.hardware.shifters import colour_of, share_passed, white
from nfrx.estimators.ml.screening import matches
from nfrx.estimators.ml.soundings import Soundings, errors_of
from nfrx.kernels.descent import Hypothesis
from nfrx.kernels.manifold import Space
from nfrx.kernels.paths import COLUMNS, DELAY, DOPPLER, resized
from nfrx.kernels.pilots import (
    PilotModel,
    align,
    pilot_deviations,
    pilot_model,
    refine_pilots,
    whitened,
)
from nfrx.kernels.scan import doppler_grid, peaks
from nfrx.kernels.search import Candidate
from nfrx.kernels.solution import Solution, Statistics, is_plain
from nfrx.model.tones import delay_ramps
from nfrx.numeric import Complex, Real, energies, energy
from nfrx.rules import Rules

_SHARED = np.zeros(0)  # the timings of looks that all have the same one


@dataclass
class PilotLikelihood:
    """See `Likelihood` for what the methods do."""

    space: Space
    rules: Rules
    data: Soundings
    variance: Real
    element_gains: Complex | None
    shifter_noise: float
    model_error: float = 0.0  # the share of a path's power that the array's flaws may misplace
    room: int = 0  # while there are fewer paths than this, several may be added at once
    _reached: int = 0  # the most paths so far; one that is only tried elsewhere brings no others

    def aligned(self, paths: Real, gains: Complex) -> PilotModel:
        """The model, at the timings where the looks best match it, as the newest saw it."""
        sounding, tones = self.data.sounding, self.data.tones
        if not (self.data.free and len(paths)):
            return self._model(paths, gains, _SHARED)
        model = pilot_model(self.space, sounding, paths, gains, _SHARED, white(len(tones.offset)))
        shape = len(self.data.looks), -1, len(tones.offset)
        fitted, samples = model.fitted.reshape(shape), sounding.samples.reshape(shape)
        match = tones.over_delays(np.vecdot(fitted.mT, samples.mT))
        timings = tones.delays[np.abs(match).argmax(axis=1)]
        timing, phase = align(tones.offset, fitted[-1], samples[-1].copy(), timings[-1])
        paths = paths + timing * (np.arange(COLUMNS) == DELAY)
        gains = gains * np.exp(1j * phase)
        return self._model(paths, gains, timings[:-1] - timing)

    def _model(self, paths: Real, gains: Complex, timings: Real) -> PilotModel:
        sounding = self.data.sounding
        colour = colour_of(sounding, paths, gains, self.shifter_noise)
        return pilot_model(self.space, sounding, paths, gains, timings, colour)

    def refined(self, model: PilotModel, tolerance: float, steps: int) -> Hypothesis[PilotModel]:
        sounding = self.data.sounding
        prior = self.variance, self.rules.pilot_power * sounding.power
        found = refine_pilots(self.space, sounding, *prior, model, tolerance, steps)
        penalty = sum(map(self._penalty, range(len(model.paths))))
        return found._replace(criterion=found.criterion + penalty)

    def candidates(
        self, model: PilotModel, count: int, radius_rad: float, share: float
    ) -> list[Candidate]:
        """The best places and Dopplers, at the best of the residual's strongest delays."""
        data, tones, times = self.data, self.data.tones, self.data.sounding.times
        if self._crowding(model) > 1 or 0 < self.room <= len(model.paths):
            return []
        residual = whitened(model.white, model.colour) / math.sqrt(model.noise)
        unaligned = data.free and not len(model.paths) and len(times) > 1
        if unaligned:
            residual = self._aligned_by_power(residual)
        spectrum = tones.over_delays(residual)
        at_delay = np.vecdot(spectrum.T, spectrum.T).real / len(tones.offset)
        passed = share_passed(model.colour, tones)
        at_delay /= passed
        rules, best = self.rules, None
        dopplers = doppler_grid(self.variance[DOPPLER], times, rules.bars, rules.max_dopplers)
        mixtures = np.eye(len(times)) + 0j if unaligned else np.exp(1j * np.outer(dopplers, times))
        for cell in self._cells_to_try(model, at_delay):
            # No path explains more than lies at its delay, unless a wide band spreads it.
            if best is not None and at_delay[cell] < best[0] and len(tones.band_hz) == 1:
                break
            bands = tones.at_delay(residual, tones.delays[cell]).conj() / math.sqrt(passed[cell])
            by_look = bands.reshape(len(bands), len(times), -1).swapaxes(0, 1)
            rows = by_look.reshape(1, len(times), -1)
            grid = data.on_grid(self.element_gains, by_look, mixtures, self.rules)
            matched, doppler = matches(rows, grid.atoms, times, None if unaligned else dopplers)
            costs = grid.range_cost + doppler**2 / (2 * float(self.variance[DOPPLER]) or 1)
            whole = energy(rows) * len(bands) / len(tones.offset)
            falls = whole - (whole - matched * grid.per_energy) * np.exp(costs / data.rows)
            if self._is_a_flaw(model, tones.delays[cell], float(falls.max()), whole):
                continue
            if best is None or falls.max() > best[0]:
                best = falls.max(), falls, doppler, rows[0], cell, grid
        if best is None:
            return []
        _, falls, doppler, rows, cell, grid = best
        found = []
        for point in peaks(falls, grid.places, count, radius_rad, share).tolist():
            path, (real, imag) = np.zeros(COLUMNS), grid.atoms[:, :, point]
            path[:DELAY] = grid.points[point]
            path[DELAY], path[DOPPLER] = tones.delays[cell], doppler[point]
            each = (rows * (real + 1j * imag).reshape(rows.shape)).sum(axis=1)
            match = np.abs(each).sum() if unaligned else each @ np.exp(1j * path[DOPPLER] * times)
            gain = match.conjugate() * grid.per_energy[point]
            gain *= math.sqrt(model.noise / passed[cell])
            found.append(Candidate(model.cost - float(falls[point]), path, complex(gain)))
        return found

    def _cells_to_try(self, model: PilotModel, at_delay: Real) -> list[int]:
        """The strongest delays of the whitened residual, in falling order.

        A missing echo passes for the shifters' errors, and whitening then hides its delay. So the
        strongest delays before whitening are tried too.
        """
        tones = self.data.tones
        count = self.rules.delays_tried * tones.crossing_cells
        cells = set(np.argsort(-at_delay)[:count].tolist())
        if len(model.colour.basis):
            raw = np.square(np.abs(tones.over_delays(model.residual))).sum(axis=0)
            cells |= set(np.argsort(-raw)[: count // 2].tolist())
        return sorted(cells, key=lambda cell: -at_delay[cell])

    def added(self, model: PilotModel, candidate: Candidate) -> PilotModel:
        """Among many paths, it adds several at once, since a descent costs their count cubed."""
        model, rules = self._with(model, candidate), self.rules
        if len(model.paths) <= self._reached or len(model.paths) <= rules.beam_paths:
            return model
        for _ in range(min(len(model.paths) // rules.paths_a_join, self.room - len(model.paths))):
            offers = self.candidates(model, 1, rules.main_lobe_rad, 1.0)
            if not offers or offers[0].cost > model.cost - self.penalty(model):
                break
            model = self._with(model, offers[0])
        self._reached = len(model.paths)
        return model

    def _with(self, model: PilotModel, candidate: Candidate) -> PilotModel:
        paths = np.vstack([model.paths, candidate.path])
        return self.aligned(paths, np.vstack([model.gains, candidate.gain]))

    def without(self, model: PilotModel, path: int) -> PilotModel:
        paths, gains = resized(model.paths, path), resized(model.gains, path)
        timings = model.timings if len(paths) else _SHARED
        return self._model(paths, gains, timings)

    def weakest(self, model: PilotModel) -> int:
        if not len(model.colour.basis):
            return int(np.abs(model.gains).argmin())
        ramps = delay_ramps(model.paths[:, DELAY], self.data.tones.offset)
        return int(energies(whitened(model.gains * ramps, model.colour)).argmin())

    def penalty(self, model: PilotModel) -> float:
        return self._penalty(len(model.paths))

    def shows_more(self, model: PilotModel) -> bool:
        return False  # there is no saturated model of pilots to compare a fit with

    def solution(self, found: Hypothesis[PilotModel], rival: Real) -> Solution:
        model, criterion, information, gradient, scores = found
        sounding, count = self.data.sounding, len(model.paths)
        parameters = count * (len(self.space.axes) + 3)
        noise = model.noise * sounding.numbers / max(sounding.numbers - parameters / 2, 1)
        repeats = self.data.rows / self.data.seen
        deviation, pull = pilot_deviations(
            self.space, self.variance, model.paths, information, gradient
        )
        statistics = Statistics(
            criterion,
            model.noise,
            freedom := self._freedom(model),
            repeats,
            parameters,
            unexplained=self._unexplained(model) / noise,
            is_plain=is_plain(freedom, False, pull, rival, self.rules),
        )
        fit = model.paths, model.gains, True, noise, self.variance, statistics
        details = deviation, pull, rival, errors_of(sounding, model), information, gradient, scores
        return Solution(*fit, *details, model=model, crowding=self._crowding(model))

    def _penalty(self, path: int) -> float:
        """What a path must gain, in noise powers, if so many paths came before it.

        It pays ln(cells) for its pick among all places and delays, and a margin. Among n paths, one
        more is 1 + n times as likely as the first was. With `free`, the first path also pays for
        the looks' timings, each of which noise can exploit.
        """
        data, cells = self.data, self.data.tones.period
        timings = (len(data.looks) - 1) * (math.log(cells) + 2) * (data.free and not path)
        margin = self.rules.pilot_penalty - math.log(1 + path)
        return math.log(data.grid.count * cells) + margin + timings

    def _is_a_flaw(self, model: PilotModel, delay: float, fall: float, whole: float) -> bool:
        """Whether a path that explains `fall` of the `whole` at its delay may be a mere flaw.

        A flaw is alike on every tone, so only the elements can vouch for a path that is as weak as
        one. As in `chance_of_as_good`, it must explain more of them than random gains would allow.
        """
        data = self.data
        near = np.abs(data.tones.wrapped(model.paths[:, DELAY]) - delay) < self.rules.flaw_cells
        largest_flaw = self.model_error * energy(model.gains[near]) * data.sounding.numbers
        if fall * model.noise >= largest_flaw:
            return False
        # A path takes one complex dimension for its gain, and half of one for its angle.
        paths = np.count_nonzero(near) + 1
        spare = max(data.seen - paths - paths / 2, 0)
        left = 1 - fall / max(whole - (data.rows - data.seen), fall, 1e-9)
        return bool(
            near.any()
            and data.grid.count / self.rules.points_per_beam * left**spare > self.rules.by_chance
        )

    def _crowding(self, model: PilotModel) -> float:
        """A look that shows every element leaves nothing unseen for a wrong fit to spoil."""
        if len(model.paths) < 2 or self.data.looks[0].combiner.sees_all:
            return 0.0
        data, axes = self.data, len(self.space.axes)
        dimensions = min(data.rows, self.space.elements_m.shape[1])
        return data.taken_at_a_delay(model.paths, model.gains, axes, self.rules) / dimensions

    def _freedom(self, model: PilotModel) -> float:
        """Paths near one delay share the chains' numbers there."""
        sharing = self.data.most_at_a_delay(model.paths, model.gains, self.rules)
        return self.data.rows / sharing * max(len(model.paths), 1)

    def _unexplained(self, model: PilotModel) -> float:
        """The power on each chain that is left at the strongest path's delay, above the noise."""
        if not len(model.paths):
            return 0.0
        tones, delay = self.data.tones, model.paths[np.abs(model.gains).argmax(), DELAY]
        left = energy(tones.at_delay(model.residual, delay).sum(axis=0)) / self.data.rows
        return max(left / len(tones.offset) - model.noise, 0) / len(tones.offset)

    def _aligned_by_power(self, residual: Complex) -> Complex:
        """The looks, each delayed until its power over delay is most like the newest's."""
        tones = self.data.tones
        looks = residual.reshape(len(self.data.looks), -1, residual.shape[1])
        spectrum = tones.over_delays(looks)
        profiles = np.fft.rfft(np.square(np.abs(spectrum)).sum(axis=1))
        shifts = np.fft.irfft(profiles * profiles[-1].conj(), spectrum.shape[2]).argmax(axis=1)
        delays = tones.wrapped(tones.delays[shifts] - tones.delays[0])
        rotations = np.exp(2j * np.pi * np.outer(delays, tones.offset))
        return np.asarray(looks * rotations[:, None]).reshape(residual.shape)
