"""pilot-ml: each path's place, delay and gain, by least squares over known pilots."""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError, unknown
from nfrx.estimators.base import PathCount
from nfrx.estimators.ml import beam
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.beam import Breadth
from nfrx.estimators.ml.solution import Solution
from nfrx.estimators.ml.soundings import PilotLook, Soundings
from nfrx.estimators.ml.tones import Tones
from nfrx.fit import Fit
from nfrx.limits import MAX_PATHS
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner
from nfrx.numeric import Complex, Real, as_matrix, as_vector, each_look

Phase = Literal["shared", "free"]
# Behind few chains in all, the best seed is often a sidelobe, above all where paths share a delay.
RIVAL_ROWS = 64


class PilotMl(LikelihoodEstimator[PilotLook, Soundings]):
    """y[g, k, n] = Σₗ αₗ·(Wᴴ·a(pointₗ; fₙ))[k]·exp(−j2π·offsetₙ·τₗ) + noise.

    With phase="free", each look has a phase and a timing of its own, as real packets do.
    """

    name = "pilot-ml"
    slots_to_trust, least_model_error = 4, 0.1

    def __init__(
        self,
        array: Array,
        region: Region,
        paths: PathCount,
        *,
        phase: Phase = "shared",
        model_error_db: float = -math.inf,
    ) -> None:
        super().__init__(array, region, paths, model_error_db=model_error_db)
        if phase not in ("shared", "free"):
            raise unknown("phase", phase, ["shared", "free"])
        self._free = phase == "free"
        self._tones = lru_cache(4)(lambda key: Tones(array, np.frombuffer(key)))

    @staticmethod
    @cache
    def compile() -> None:
        """Compile or load the kernels now, so that no slot has to wait."""
        array = Array.ula(4, carrier_hz=1e9)
        PilotMl(array, Region(), 1).estimate_from_pilots(np.ones((4, 4)), np.eye(4), np.arange(4))

    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Fit:
        """Fit paths to the tones (K×F, or G×K×F) behind W (M×K, or G×M×K).

        The pilot symbols must be divided out. `offset_hz` (F) is each tone's from the carrier.
        Delays and gains are as the last look saw them.
        """
        looks = self.observe(tones, combiner, offset_hz)
        if not looks:
            return self.nothing()
        pool = self.pool(looks)
        return self.as_fit(pool, self.search(pool))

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
        front = self.front(weights, np.vecdot(samples, samples).tolist())
        return [PilotLook(front, tones, front.transform @ samples)] if front.chains else []

    def nothing(self) -> Fit:
        fit = super().nothing()
        none = np.zeros(len(fit.power))
        return replace(fit, delay_s=none, delay_std_s=none + math.inf, gain=none + 0j)

    def most_paths(self, chains: int, looks: int = 1) -> int:
        return MAX_PATHS

    def pool(self, looks: list[PilotLook]) -> Soundings:
        if len(looks) > 1 and self.too_many(looks):
            raise InputError(
                f"{len(looks):,} looks are past the limit for a search of this region; use fewer, "
                "or narrow the region"
            )
        seeds = self.seeds_up_to(max(looks[0].tones.band_hz))
        numbers = sum(look.front.chains for look in looks) * len(looks[0].tones.offset)
        rules = self.rules(seeds, min(MAX_PATHS, max(numbers // 4, 1)))
        return Soundings(self.space, seeds, rules, looks, self._free)

    def too_many(self, looks: list[PilotLook]) -> bool:
        return not self.has_room(len(looks), len(looks[0].samples) * len(looks[0].tones.band_hz))

    def search(self, pool: Soundings, start: Solution | None = None) -> Solution:
        rows, (fewest, most, _) = len(pool.looks) * len(pool.looks[0].samples), pool.rules
        origin = pool.nothing() if start is None else start
        found = beam.grown(pool, origin, fewest, most, Breadth(1 + (rows < RIVAL_ROWS / 2), 0.7, 2))
        assert found.delay is not None
        crowded = (np.diff(np.sort(found.delay)) < 1.2).any()
        if start is None and crowded and rows <= RIVAL_ROWS / 2:
            wide = Breadth(min(RIVAL_ROWS // rows, 8), 0.5, 2)
            found = min(
                found, beam.grown(pool, origin, fewest, most, wide), key=lambda fit: fit.score
            )
        return pool.with_room(beam.settled(pool, found, fewest) if found.paths else found)

    def refine(
        self, pool: Soundings, start: Solution, tolerance: float, watch: bool = False
    ) -> Solution:
        found = pool.with_room(pool.refined(start, tolerance))
        if watch:
            way = next(pool.proposals(found, 1, 1.0), None)
            wanted = way is not None and found.standing.cost - way.cost > pool.price(found.paths)
            restless = wanted or pool.has_a_needless_path(found)
            found.standing = found.standing._replace(restless=restless)
        return found

    def as_fit(self, pool: Soundings, found: Solution) -> Fit:
        assert found.delay is not None
        tones, (phase, timing) = pool.tones, found.turns[-1] if len(found.turns) else (0.0, 0.0)
        delay = found.delay + timing
        delay_s = tones.wrapped(delay) / tones.bandwidth_hz
        # The gain moves from the middle tone to the carrier, and keeps the first tone as it was.
        cycles = tones.offset_hz[0] * delay_s - tones.offset[0] * delay
        gain = found.factor[:, 0] * np.exp(1j * (phase + math.tau * cycles))
        deviation_s = found.spread[:, len(self.space.axes)] / tones.bandwidth_hz
        more = {"delay_s": delay_s, "delay_std_s": deviation_s, "gain": gain}
        return self.padded(self.described(pool, found, more, pool.is_crowded(found)))

    def without_chain(self, looks: list[PilotLook], chain: int) -> list[PilotLook]:
        front = looks[0].front.without(chain)
        fewer = (np.pad(np.delete(look.samples, chain, axis=0), ((0, 1), (0, 0))) for look in looks)
        return [PilotLook(front, looks[0].tones, samples) for samples in fewer]

    def prediction_errors(self, pool: Soundings, found: Solution) -> Real:
        residual = pool.refined(found, math.inf).residual
        return np.asarray(np.square(residual).sum(axis=0).mean(axis=1) / pool.power)
