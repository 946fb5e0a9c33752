"""The estimator interface: geometry goes to the constructor, data to the call."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.fit import PATH_KEYS, Fit, sorted_fit
from nfrx.limits import MAX_DICTIONARY_ENTRIES, MAX_PATHS
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.scene import Scene
from nfrx.model.whitening import Whitener, Whitening, as_combiner
from nfrx.numeric import Complex, Real, as_matrix, each_look, energy

PathCount = int | Literal["auto"]


class Estimator:
    """Finds `paths` paths inside `region`."""

    name: ClassVar[str]
    counts_paths: ClassVar[bool] = False
    takes_looks: ClassVar[bool] = False
    takes_any_array: ClassVar[bool] = False

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        if paths == "auto" and not self.counts_paths:
            raise InputError(f"{self.name} cannot count paths; set estimator.paths to a number")
        if paths != "auto" and not (isinstance(paths, int | np.integer) and paths >= 1):
            raise InputError(f'paths must be a whole number from 1 up, or "auto", not {paths!r}')
        if not (array.is_line or self.takes_any_array):
            raise InputError(
                f"{self.name} works on a line only, and this array is none; use clkl-ml"
            )
        region.bounds(array)
        self.array, self.region, self.paths = array, region.within(Region.whole_view(array)), paths

    def most_paths(self, chains: int, looks: int = 1) -> int:
        """One look holds fewer paths than chains. Several hold a quarter of their K² numbers."""
        return chains - 1 if looks == 1 else max(chains - 1, min(looks * chains**2 // 4, MAX_PATHS))

    def count_range(self, chains: int, looks: int = 1) -> tuple[int, int]:
        """The fewest and most paths that a fit to these looks may have."""
        most = self.most_paths(chains, looks)
        if self.paths == "auto":
            return 0, most
        if self.paths > most:
            cause = (
                f"{self.paths} paths need at least {self.paths + 1} RF chains, but there are "
                f"{chains}"
            )
            if self.paths > self.most_paths(self.paths + 1, looks):  # no chains would do
                raise InputError(
                    f"a fit holds at most {most} paths, not {self.paths}; ask for fewer"
                )
            if looks > 1:
                cause = f"{looks} looks through {chains} chains hold {most} paths, not {self.paths}"
            more = ", or more looks (accumulator.window)" * self.takes_any_array
            raise InputError(f"{cause}; ask for fewer paths or use more chains{more}")
        return int(self.paths), int(self.paths)

    def _require_room(self, atoms: float) -> None:
        """Refuse a dictionary that would not fit in memory, before it is built."""
        if atoms * self.array.elements > MAX_DICTIONARY_ENTRIES:
            raise InputError(
                f"searching this region takes {atoms:,.0f} atoms of {self.array.elements} "
                f"elements, past the limit of {MAX_DICTIONARY_ENTRIES:,} entries; narrow "
                "region.angle_deg, start region.range_m further out, or check the array's units"
            )

    def padded(self, fit: Fit | None) -> Fit:
        """`fit`, with powerless paths added where the data cannot show as many as were asked."""
        missing = (0 if self.paths == "auto" else self.paths) - (len(fit.power) if fit else 0)
        if fit is not None and missing <= 0:
            return fit
        (start, end), (low, high), (_, near) = self.region.bounds(self.array)
        azimuth = np.linspace(start, end, missing + 2)[1:-1]
        spare = Scene.at(
            self.array,
            np.transpose(np.broadcast_arrays(azimuth, (low + high) / 2, near)),
            0 * azimuth,
        )
        columns = {key: getattr(spare, key, None) for key in (*PATH_KEYS, "gain")}
        if fit is None:
            fit = Fit(noise_power=0.0, **{k: v[:0] for k, v in columns.items() if v is not None})
        order = np.argsort(np.append(fit.angle_deg, spare.angle_deg), kind="stable")
        changes: dict[str, Any] = {}
        for key, added in columns.items():
            if (held := getattr(fit, key)) is not None:
                filler = np.full(missing, math.inf if "std" in key else 0)
                changes[key] = np.append(held, filler if added is None else added)[order]
        if fit.drift_per_slot is not None:
            changes["drift_per_slot"] = np.pad(fit.drift_per_slot, ((0, missing), (0, 0)))[order]
        if fit.source_covariance is not None:
            sources = np.pad(fit.source_covariance, (0, missing))
            changes["source_covariance"] = sources[np.ix_(order, order)]
        return replace(fit, **changes)


class Observation(NamedTuple):
    """One slot as a covariance method sees it."""

    covariance: Complex  # K′×K′, whitened and divided by `scale`
    scale: float  # the mean eigenvalue before that division
    whitening: Whitening
    snapshots: int
    most: int


class CovarianceEstimator(Estimator, ABC):
    """A method that sees only what a hybrid front end gives: R, W and N."""

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        self._whiten = Whitener(array)

    def estimate(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int) -> Fit:
        """Fit paths to the raw R = YYᴴ/N (K×K), taken behind the raw W (M×K)."""
        seen = self.observe(covariance, combiner, snapshots)
        fit = None if seen is None else self._fit(seen)
        return self.padded(fit)

    def observe(
        self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int
    ) -> Observation | None:
        """Check, whiten and scale one slot. None if it holds nothing to fit."""
        if np.ndim(covariance) == 3:
            raise InputError(f"{self.name} takes one look, and this is a stack; use clkl-ml")
        weights = as_combiner(self.array, combiner, finite=False)
        chains = weights.shape[1]
        most = self.count_range(chains)[1]
        raw = as_covariance(covariance, chains)
        if not 1 <= snapshots < math.inf:
            raise InputError(f"snapshots must be at least 1, not {snapshots}")
        whitening = self._whiten(weights, raw.diagonal().real.tolist())
        white = whitening.transform.dot(raw).dot(whitening.transform.conj().T)
        rank, total = len(white), sum(white.diagonal().tolist()).real
        if rank < 2 or total < 1e-300:
            return None
        white *= rank / total
        return Observation(white, total / rank, whitening, int(snapshots), min(most, rank - 1))

    @abstractmethod
    def _fit(self, seen: Observation) -> Fit: ...


class FullArrayEstimator(Estimator, ABC):
    """A method that needs the samples of every element. More looks are more snapshots."""

    takes_looks = True

    def most_paths(self, chains: int, looks: int = 1) -> int:
        return chains - 1

    def estimate_from_array(self, samples: ArrayLike, combiner: ArrayLike) -> Fit:
        """Fit paths to X (M×N), or a stack. W (M×K) limits them to what its chains can carry."""
        looks, elements = list(each_look("samples", samples, combiner)), self.array.elements
        x = np.hstack([as_matrix(x, "samples", "elements × snapshots", elements) for x, _ in looks])
        _, most = self.count_range(as_combiner(self.array, looks[-1][1]).shape[1])
        if not x.any():
            return self.padded(None)
        c, u = self._locate(x / np.abs(x).max(), most)
        steering = self.array.response(c, u)
        symbols = np.linalg.lstsq(steering, x, rcond=1e-6)[0]
        noise = energy(x - steering @ symbols) / (max(len(x) - len(c), 1) * x.shape[1])
        return self.padded(sorted_fit(c, u, np.mean(np.abs(symbols) ** 2, axis=1), noise))

    def _equalised(self, samples: Complex) -> tuple[Array, Complex]:
        """The array without its calibration, and the samples with the gains taken out."""
        gains = self.array.gains
        if gains is not None:
            samples = samples * (gains.conj() / (np.abs(gains) ** 2 + 1e-6))[:, None]
        return replace(self.array, gains=None, noise_covariance=None), samples

    @abstractmethod
    def _locate(self, samples: Complex, most: int) -> tuple[Real, Real]:
        """c = cos θ and u = 1/r of at most `most` paths."""


def as_pilot_looks(array: Array, tones: ArrayLike, combiner: ArrayLike) -> tuple[Complex, Complex]:
    """One look or a stack, as checked stacks of tones (G×K×F) and of weights (G×M×K)."""
    looks = [(y, as_combiner(array, w)) for y, w in each_look("tones", tones, combiner)]
    samples = [as_matrix(y, "tones", "chains × tones", w.shape[1]) for y, w in looks]
    return np.array(samples, complex), np.array([w for _, w in looks])


def as_covariance(covariance: ArrayLike, chains: int) -> Complex:
    """`covariance` as a checked K×K matrix."""
    raw = as_matrix(covariance, "the covariance", "chains × chains", chains, finite=False)
    if raw.shape[1] != chains:
        raise InputError(f"the covariance has shape {raw.shape}, but must be {chains} × {chains}")
    size, powers = energy(raw), raw.diagonal().real.tolist()
    if not size < math.inf:
        raise InputError("the covariance holds NaN or infinite values; every entry must be finite")
    # tr(R·R) reaches ‖R‖² only if R is Hermitian.
    if raw.ravel().dot(raw.T.ravel()).real < (1 - 1e-8) * size or min(powers) < 0:
        raise InputError("the covariance must be Hermitian and positive; form it as Y @ Yᴴ / N")
    return raw
