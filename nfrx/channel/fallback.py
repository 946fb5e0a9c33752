"""The choice, slot by slot, between the channel of the paths and that of the Wiener filter."""

from collections import deque
from statistics import median, median_high

import numpy as np

from nfrx.accuracy.metrics import ratio_db
from nfrx.channel.wiener import WhitenedLook, WienerFilter, window_slots
from nfrx.model.array import Array
from nfrx.model.whitening import Whitener
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import rules_in_force


class DenseFallback:
    """The Wiener filter's Ĥ, for the slots in which it has been predicting better than the paths.

    The paths are judged by their last few holdouts, and lose only if all were bad: the first slots
    of any window predict badly. Until then the filter does not run, and its looks wait. With
    unknown symbols it predicts nothing, so it takes over where the paths are worse than nothing.
    """

    def __init__(self, array: Array, always: bool) -> None:
        self._array, self._always, self._whiten = array, always, Whitener(array)
        self._waiting: deque[tuple[int, Complex, Complex, Real | None]] = deque()
        self._is_better, self._rules = always, rules_in_force()
        self._filter: WienerFilter | None = None
        self._of_paths = deque([0.0] * self._rules.few_slots, self._rules.few_slots)
        self._overfits = self._of_paths.copy()  # by how much each was above the fit's own residual
        self._of_filter: deque[float] = deque(maxlen=self._rules.few_slots)

    def __call__(
        self,
        slot: int,
        samples: Complex,
        weights: Complex,
        holdout_db: float | None,
        looks: int,
        residual_db: float,
        offset_hz: Real | None,
        has_gains: bool,
    ) -> tuple[Complex, float] | None:
        """As `Reconstructor`, beside a fit with these figures; or None where that is the better."""
        has_pilots = self._always or has_gains
        self._waiting.append((slot, samples, weights, offset_hz if has_pilots else None))
        if len(self._waiting) > window_slots(len(samples)):
            self._waiting.popleft()
            self._filter = None
        if holdout_db is not None:
            self._of_paths.append(10 ** (holdout_db / 10))
            self._overfits.append(self._of_paths[-1] - 10 ** (residual_db / 10))
        # Noise alone makes a holdout bad, and the filter is no cure for that.
        errors = self._overfits if has_pilots else self._of_paths
        missed = min(errors) if looks > 1 else median(errors)
        if not (
            self._is_better
            or missed
            > (self._rules.overfit if has_pilots else 1 + self._rules.useless * (looks > 1))
        ):
            return None
        while self._waiting:
            result = self._filtered(*self._waiting.popleft())
        of_paths = median_high(self._of_paths) if self._is_better else median(self._of_paths)
        self._is_better = self._always or min(median(self._of_filter or [1]), 1) < of_paths
        return result if self._is_better else None

    def _filtered(
        self, slot: int, samples: Complex, weights: Complex, offset_hz: Real | None
    ) -> tuple[Complex, float]:
        transform, sensing = self._whiten(weights, np.vecdot(samples, samples).tolist())
        look = WhitenedLook(slot, sensing, transform @ samples, offset_hz)
        if not energy(look.samples) > 1e-290:
            return np.zeros((len(weights), samples.shape[1]), np.complex128), 0.0
        if self._filter is None or not self._filter.takes(look):
            self._filter = WienerFilter(self._array, look)
        channel = np.ascontiguousarray(self._filter(look))
        self._of_filter.append(self._filter.missed)
        return channel, ratio_db(energy(look.samples - sensing @ channel), energy(look.samples))
