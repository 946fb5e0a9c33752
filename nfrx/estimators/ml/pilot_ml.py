"""pilot-ml: each path's place, delay and gain, by least squares over known pilots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nfrx.checks.bars import with_bars
from nfrx.checks.doubts import Observability
from nfrx.errors import InputError, unknown
from nfrx.estimators.common.base import PathCount
from nfrx.estimators.hardware.joint import Equations, Part, of_pilots
from nfrx.estimators.hardware.shifters import shifter_costs
from nfrx.estimators.ml.base import Assessed, Gains, LikelihoodEstimator, Prediction, Progress
from nfrx.estimators.ml.expectation import posterior_error
from nfrx.estimators.ml.learning import fit_still
from nfrx.estimators.ml.merging import merged_paths, without_the_pattern
from nfrx.estimators.ml.motion import rates_of
from nfrx.estimators.ml.pilot_likelihood import PilotLikelihood
from nfrx.estimators.ml.pools import Pool, Slot, flattened
from nfrx.estimators.ml.scatter import dispersion_of, unresolved_share
from nfrx.estimators.ml.soundings import PilotLook, Soundings, errors_of
from nfrx.fit import Fit
from nfrx.kernels.paths import DELAY
from nfrx.kernels.pilots import PilotModel
from nfrx.kernels.search import Effort, grown, search
from nfrx.kernels.solution import Solution
from nfrx.limits import MAX_LOOKS, MAX_PILOT_PATHS
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.tones import Tones
from nfrx.model.whitening import as_combiner
from nfrx.numeric import Complex, Real, as_matrix, as_vector, each_look, energy

Phase = Literal["shared", "free"]


class PilotMl(LikelihoodEstimator[PilotLook, Soundings]):
    """y[g, k, n] = Σₗ αₗ·(Wᴴ·a(pointₗ; fₙ))[k]·exp(−j2π·offsetₙ·τₗ) + noise.

    With phase="free", each look has a phase and a timing of its own, as real packets do.
    """

    name = "pilot-ml"

    def __init__(
        self,
        array: Array,
        region: Region,
        paths: PathCount,
        *,
        phase: Phase = "shared",
        model_error_db: float = -math.inf,
        gains: Gains = "fixed",
    ) -> None:
        super().__init__(array, region, paths, model_error_db=model_error_db, gains=gains)
        if phase not in ("shared", "free"):
            raise unknown("phase", phase, ["shared", "free"])
        self.shares_phase = phase == "shared"
        self._tones = lru_cache(4)(lambda key: Tones(array, np.frombuffer(key)))

    @staticmethod
    @cache
    def compile() -> None:
        """Compile or load the kernels now, so that no slot has to wait."""
        estimator = PilotMl(Array.ula(4, carrier_hz=1e9), Region(), "auto", phase="free")
        estimator.estimate_from_pilots(np.ones((2, 4, 4)), np.eye(4), np.arange(4))

    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Fit:
        """Fit paths to the tones (K×F, or G×K×F) behind W (M×K, or G×M×K).

        The pilot symbols must be divided out. `offset_hz` (F) is each tone's from the carrier.
        Delays and gains are as the last look saw them.
        """
        return fit_still(self, self.observe(tones, combiner, offset_hz))

    def observe(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> list[PilotLook]:
        """Check and whiten the looks. Those that hold nothing are left out."""
        offsets, looks = as_vector(offset_hz, "offset_hz"), []
        for given, weights in each_look("tones", tones, combiner):
            weights = as_combiner(self.array, weights)
            samples = as_matrix(given, "tones", "chains × tones", weights.shape[1])
            if samples.shape[1] != len(offsets):
                raise InputError(
                    f"there are {samples.shape[1]} tones, but offset_hz has {len(offsets)}; give "
                    "one offset from the carrier for each column"
                )
            looks += self.look(samples, weights, offsets)
        return looks

    def look(self, samples: Complex, weights: Complex, offset_hz: Real) -> list[PilotLook]:
        """The look for checked arguments, unless it holds nothing."""
        tones = self._tones(np.asarray(offset_hz, np.float64).tobytes())
        combiner = self.whitened(weights, np.vecdot(samples, samples).tolist())
        return [PilotLook(combiner, tones, combiner.transform @ samples)] if combiner.chains else []

    def nothing(self) -> Fit:
        fit = super().nothing()
        none = np.zeros(len(fit.power))
        return replace(fit, delay_s=none, delay_std_s=none + math.inf, gain=none + 0j)

    def most_paths(self, chains: int, looks: int = 1) -> int:
        return MAX_PILOT_PATHS

    def pool(self, slots: Sequence[Slot[PilotLook]], now: int | None = None) -> Pool[Soundings]:
        looks, times = flattened(slots, now)
        tones, still = looks[0].tones, self._still.copy()
        data = Soundings(
            self.array, self.grid_up_to(max(tones.band_hz)), looks, times, not self.shares_phase
        )
        counts = self.counts_within(
            min(MAX_PILOT_PATHS, max(data.sounding.numbers // (len(self.space.axes) + 2), 1))
        )
        still[DELAY] = math.inf if len(tones.offset) > 1 else 0
        return Pool(data, len(looks), data.rows, len(slots), *counts, still)

    def too_many(self, slots: Sequence[Slot[PilotLook]]) -> bool:
        return sum(len(slot.looks) for slot in slots) > MAX_LOOKS

    def search(self, pool: Pool[Soundings], start: Solution, effort: Effort) -> Solution:
        likelihood = self._likelihood(pool, start)
        model = likelihood.aligned(start.paths, start.gains)
        return likelihood.solution(*search(likelihood, model, effort))

    def joint_equations(self, pool: Pool[Soundings], found: Solution, part: Part) -> Equations:
        equations = of_pilots(self.assumed, pool.data.sounding, found, _model_of(found), part)
        return equations.tempered(self.scatter(pool, found))

    def scatter(self, pool: Pool[Soundings], found: Solution) -> float:
        return dispersion_of(pool.data, _model_of(found), self.rules)

    def shifter_costs(self, pool: Pool[Soundings], found: Solution, of_gains: float) -> Real | None:
        if pool.data.looks[0].combiner.sees_all:
            return None
        of_each_path = _parameters_a_path(found) / 2
        return shifter_costs(
            pool.data.sounding, _model_of(found), of_each_path, of_gains, self.rules
        )

    def own_error(self, pool: Pool[Soundings], found: Solution) -> float:
        data, hardware = pool.data, self.hardware
        error = posterior_error(self.assumed, found, data.tones.offset) + hardware.gain_error
        parameters = found.count * _parameters_a_path(found)
        unresolved = unresolved_share(data, _model_of(found), parameters, self.rules)
        # Dense echoes pass for the shifters' errors, and the larger those seem, the likelier it is.
        shifters = hardware.shifter_noise * found.noise_power / data.sounding.power
        unresolved += shifters**3 / (shifters**2 + self.rules.usual_shifters**2)
        return min(error, 1) + unresolved + found.is_crowded

    def left_of_newest(self, slot: Slot[PilotLook], found: Solution) -> float:
        samples = np.concatenate([look.samples for look in slot.looks])
        return energy(_model_of(found).residual[-len(samples) :]) / energy(samples)

    def observability(self, pool: Pool[Soundings], found: Solution) -> Observability:
        data = pool.data
        # Dopplers can tell more paths apart than the chains can place, however often a W repeats.
        taken = data.taken_at_a_delay(found.paths, found.gains, len(self.space.axes), self.rules)
        is_blind = data.rows < 2 or data.seen < min(taken, self.array.elements)
        averaging = data.sounding.numbers / data.seen
        return Observability(data.seen, averaging, data.grid.count, is_blind)

    def _likelihood(self, pool: Pool[Soundings], start: Solution) -> PilotLikelihood:
        model_error = self.model_error * self.is_strict(pool.data.looks)
        hardware = self.hardware.gains, self.hardware.shifter_noise
        return PilotLikelihood(
            self.space, self.rules, pool.data, start.variance, *hardware, model_error
        )

    def acquire(self, pool: Pool[Soundings], variance: Real, greedy: bool = False) -> Solution:
        *_, last = self.acquiring(pool, variance, greedy)
        assert last.found is not None
        return last.found

    def acquiring(
        self, pool: Pool[Soundings], variance: Real, greedy: bool = False
    ) -> Iterator[Progress]:
        """A beam of hypotheses picks the first paths, and the best of them then grows alone."""
        rules, start = self.rules, Solution.empty(variance, 1)
        likelihood = replace(self._likelihood(pool, start), room=pool.most)
        best = likelihood.refined(likelihood.aligned(start.paths, start.gains), rules.fine, 0)
        width = 1 if greedy else max(rules.pilot_beam // pool.rows, 1)
        effort = Effort(rules.steps, pool.fewest, pool.most, rules.beam_paths, width)
        while True:
            before, best = len(best.model.paths), grown(likelihood, best, effort)
            yield Progress((added := len(best.model.paths) - before) * effort.width * pool.rows)
            if added < effort.additions:
                break
            effort = effort._replace(additions=1, width=1)
        effort = effort._replace(additions=0, relaxed=(0, 1))
        yield Progress(0, likelihood.solution(*search(likelihood, best.model, effort)))

    def assess(self, pool: Pool[Soundings], found: Solution) -> Assessed:
        found = with_bars(found, pool.slots, self.rules)
        return self.checked(pool, found, self.observability(pool, found))

    def predicted(self, pool: Pool[Soundings], found: Solution) -> Prediction:
        model = self._likelihood(pool, found).aligned(found.paths, found.gains)
        moved = replace(found, paths=model.paths, gains=model.gains, model=model)
        return Prediction(moved, errors_of(pool.data.sounding, model), model.noise, math.inf)

    def more_figures(self, pool: Pool[Soundings], found: Solution) -> dict[str, Any]:
        tones, delay = pool.data.tones, found.paths[:, DELAY]
        delay_s = tones.wrapped(delay) / tones.bandwidth_hz
        # The gain moves from the middle tone to the carrier, and keeps the first tone as it was.
        cycles = tones.offset_hz[0] * delay_s - tones.offset[0] * delay
        deviation = found.deviation[:, DELAY] if len(tones.offset) > 1 else delay + math.inf
        figures = {
            "delay_s": delay_s,
            "delay_std_s": deviation / tones.bandwidth_hz,
            "gain": found.gains[:, 0] * np.exp(1j * math.tau * cycles),
        }
        return figures | (rates_of(found, not self.shares_phase) if pool.slots > 1 else {})

    def merged(self, pool: Pool[Soundings], found: Solution) -> Solution:
        array, tones = self.assumed, pool.data.tones
        phase_rad = math.tau * tones.offset.std() * found.paths[:, DELAY]
        sources = merged_paths(array, found, phase_rad, array.carrier_hz, self.rules)
        cell_m = array.speed_m_s / tones.bandwidth_hz
        return without_the_pattern(sources, cell_m, self.model_error, self.rules)

    def without_chain(self, looks: list[PilotLook], chain: int) -> list[PilotLook]:
        combiner = looks[0].combiner.without(chain)
        fewer = (np.pad(np.delete(look.samples, chain, axis=0), ((0, 1), (0, 0))) for look in looks)
        return [PilotLook(combiner, looks[0].tones, samples) for samples in fewer]


def _model_of(found: Solution) -> PilotModel:
    assert found.model is not None
    return found.model


def _parameters_a_path(found: Solution) -> int:
    """A path's real parameters are its free columns, and the two parts of its gain."""
    return int(np.count_nonzero(found.variance)) + 2
