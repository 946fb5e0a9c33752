"""What the two maximum-likelihood estimators share: geometry, seeds, and the way to a fit."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from nfrx.checks.doubts import doubts_about
from nfrx.errors import InputError
from nfrx.estimators.base import Estimator, PathCount
from nfrx.estimators.ml.looks import Front
from nfrx.estimators.ml.seeds import Seeds
from nfrx.estimators.ml.solution import Solution
from nfrx.fit import Fit
from nfrx.kernels.describe import FIGURES, ON_A_LINE, describe_paths
from nfrx.kernels.manifold import Space
from nfrx.kernels.search import Rules
from nfrx.limits import MAX_DICTIONARY_ENTRIES, MAX_LOOKS
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner, whiten
from nfrx.numeric import Complex, Real
from nfrx.records import unchecked


class AnyLook(Protocol):
    @property
    def front(self) -> Front: ...

    @property
    def floor(self) -> float:
        """White noise that was added to it."""

    def goes_with(self, other: Any) -> bool:
        """Whether the two have a shape that lets them be fitted together."""


class AnyPool(Protocol):
    count: int  # of looks
    rules: Rules

    @property
    def averaging(self) -> float:
        """The snapshots or tones behind each of the dimensions that the looks see."""


Look = TypeVar("Look", bound=AnyLook)
Pool = TypeVar("Pool", bound=AnyPool)


class LikelihoodEstimator(Estimator, ABC, Generic[Look, Pool]):
    """Fits the same paths to several looks, on any array.

    A path with less than `model_error_db` of the power of all stronger ones is a weak path.
    """

    counts_paths = pools_looks = True
    slots_to_trust = 1  # before a fit alone may say that the channel has changed
    least_model_error = 0.0  # that the error bars allow for

    def __init__(
        self, array: Array, region: Region, paths: PathCount, *, model_error_db: float = -math.inf
    ) -> None:
        super().__init__(array, region, paths)
        if not model_error_db <= 0:
            raise InputError(f"model_error_db must be 0 or less, not {model_error_db}")
        self.model_error = 10 ** (model_error_db / 10)
        bounds, (x, y, z) = self.region.bounds(array), self.region.facing(array).tolist()
        axes = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
        self.space = Space(array.elements_m, array.spread_rad, (x, y, z), bounds, axes)
        self._figures = ON_A_LINE if array.is_line else FIGURES
        self._seeds: dict[float, Seeds] = {}
        self.seeds_up_to(array.carrier_hz)  # refuse now what is too large
        self._fronts: WeakValueDictionary[tuple[bytes, bytes], Front] = WeakValueDictionary()
        self._last_key: object = None
        self._last_front: Front

    @abstractmethod
    def pool(self, looks: list[Look]) -> Pool:
        """Some looks, ready to be fitted together."""

    @abstractmethod
    def search(self, pool: Pool, start: Solution | None = None) -> Solution:
        """The best paths within reach of `start`; by default, from nothing."""

    @abstractmethod
    def refine(
        self, pool: Pool, start: Solution, tolerance: float, watch: bool = False
    ) -> Solution:
        """`start` moved to the nearest optimum. With `watch`, it says if a search is due."""

    def may_start(self, pool: Pool, start: Solution) -> bool:
        """Whether a fit to other looks has a number of paths that these allow."""
        return pool.rules.fewest <= start.paths <= pool.rules.most

    @abstractmethod
    def too_many(self, looks: list[Look]) -> bool:
        """Whether a fit to these looks would be past a limit."""

    @abstractmethod
    def without_chain(self, looks: list[Look], chain: int) -> list[Look]:
        """Looks behind one W, as they would be without one of its whitened chains."""

    @abstractmethod
    def prediction_errors(self, pool: Pool, found: Solution) -> Real:
        """Each chain's error as the paths and the other chains predict it, over the mean power."""

    def nothing(self) -> Fit:
        """The fit to looks that hold nothing."""
        return self.padded(None)

    @abstractmethod
    def as_fit(self, pool: Pool, found: Solution) -> Fit: ...

    def seeds_up_to(self, frequency_hz: float) -> Seeds:
        """Seeds that are close enough at this frequency."""
        step = max(math.ceil(4 * math.log2(frequency_hz / self.array.carrier_hz) - 0.5), 0)
        if step not in self._seeds:
            highest_hz, normal = self.array.carrier_hz * 2 ** (step / 4), self.space.normal
            self._seeds[step] = Seeds(self.array, self.space.bounds, np.array(normal), highest_hz)
        return self._seeds[step]

    def rules(self, seeds: Seeds, most: int) -> Rules:
        """For looks that can hold at most this many paths."""
        price = seeds.price
        if self.paths == "auto":
            return Rules(0, most, price)
        return Rules(min(int(self.paths), most), min(int(self.paths), most), price)

    def has_room(self, looks: int, chains: int) -> bool:
        """Whether the seeds' atoms behind this many looks are within the limits."""
        seeds = max(seeds.count for seeds in self._seeds.values())
        return looks <= MAX_LOOKS and looks * chains * seeds <= MAX_DICTIONARY_ENTRIES

    def front(self, weights: Complex, live: list[Any]) -> Front:
        """The front for W and its live chains. It is shared for as long as any look holds it."""
        key = weights.tobytes(), bytes(map(bool, live))
        if key == self._last_key:  # comparing is faster than hashing
            return self._last_front
        if (front := self._fronts.get(key)) is None:
            whitening = whiten(self.array, as_combiner(self.array, weights), live)
            front = self._fronts[key] = Front(self.array, whitening)
        self._last_key, self._last_front = key, front
        return front

    def described(self, pool: Pool, found: Solution, more: dict[str, Any], blind: bool) -> Fit:
        """The fit of a solution. `more` has further figures for each of its paths."""
        doubts = doubts_about(self.array, self.space.bounds, found, self.model_error, blind)
        order, table = describe_paths(
            self.space, found.points, found.factor, found.spread, self._widening(pool, found)
        )
        paths = dict(zip(self._figures, table, strict=False))
        for key, column in more.items():
            paths[key] = column[order]
        if (span := self.region.azimuth_deg) and span[1] < span[0]:
            paths["azimuth_deg"] %= 360
        sources = None
        if found.correlated and not more:
            sources = found.factor[order] @ found.factor[order].conj().T
        of_all = {"noise_power": found.noise_power, "looks": pool.count, "doubts": doubts}
        if self.paths != "auto" or not any(weak := _weak(paths["power"], self.model_error)):
            return unchecked(Fit, source_covariance=sources, **paths, **of_all)

        def part(chosen: Any, **rest: Any) -> Fit:
            own = None if sources is None else sources[np.ix_(chosen, chosen)]
            columns = {key: column[chosen] for key, column in paths.items()}
            return Fit(source_covariance=own, **columns, **rest)

        strong = np.logical_not(weak)
        cross = None if sources is None else sources[np.ix_(strong, ~strong)]
        weak_paths = part(~strong, noise_power=found.noise_power)
        return part(strong, weak_paths=weak_paths, weak_covariance=cross, **of_all)

    def _widening(self, pool: Pool, found: Solution) -> float:
        """Of the error bars: √(1 + N·excess/N₀), since a misfit does not average away.

        Weak paths count as excess. They stand for what the model lacks, and are rarely all of it.
        """
        standing, share = found.standing, max(self.model_error, self.least_model_error)
        variance = standing.inflation if standing.misfit or self.model_error else 1.0
        if self.paths == "auto" and share and any(weak := _weak(found.power, share)):
            variance += pool.averaging * found.power[weak].sum() / found.noise_power
        return math.sqrt(variance)


def _weak(power: Real, model_error: float) -> list[bool]:
    powers = power.tolist()
    return [own < model_error * sum([p for p in powers if p > own]) for own in powers]
