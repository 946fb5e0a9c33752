"""The error that a fit expects of its paths' channel, as a share of that channel's power.

Its posterior gives the error of a fit whose paths are the right ones. Predictions check that: a
fit that is wrong does much better on the looks that it has seen than on those that it has not.
"""

from collections import deque
from statistics import fmean, median_low
from typing import Generic

import numpy as np

from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.pools import DataT, LookT
from nfrx.estimators.ml.window import Window
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.tones import delay_ramps
from nfrx.numeric import Real

# A wrong fit misses twice the power, and an untested one is as likely to be wrong as right.
_UNTESTED = 1.0


def posterior_error(array: Array, found: Solution, offset: Real) -> float:
    """tr(covariance·Re JᴴJ)/‖H‖², where J has the slopes of H at every element and tone.

    Each slope is a vector over the elements times one over the tones.
    """
    columns, where = found.parameters_of(range(DELAY + 1))
    free = np.count_nonzero(found.variance)
    of_gains = free + (free + 2) * np.arange(found.count)
    where = np.vstack([where, of_gains, of_gains + 1]).ravel()
    steering, alpha = array.at(found.paths), found.gains[:, 0]
    ramps = delay_ramps(found.paths[:, DELAY], offset).T
    by_axis = [(slope * steering * alpha, ramps) for slope in array.slopes(found.paths)]
    by_column = [*by_axis, (steering * alpha, -2j * np.pi * offset[:, None] * ramps)]
    pairs = [*(by_column[column] for column in columns), (steering, ramps), (1j * steering, ramps)]
    elements, tones = (np.hstack(vectors) for vectors in zip(*pairs, strict=True))
    gram = ((elements.conj().T @ elements) * (tones.conj().T @ tones)).real
    values = np.append(alpha.real, alpha.imag)
    power = values @ gram[-len(values) :, -len(values) :] @ values
    return float(np.vdot(found.covariance()[np.ix_(where, where)], gram) / (power + 1e-300))


class Optimism(Generic[LookT, DataT]):
    """The error that the last few tests on unseen data imply."""

    def __init__(self, estimator: LikelihoodEstimator[LookT, DataT]) -> None:
        self._estimator = estimator
        self._errors: deque[float] = deque(maxlen=estimator.rules.few_slots)
        self._window: Window[LookT, DataT] | None = None  # whose errors they are; None for holdouts

    def error(
        self, window: Window[LookT, DataT], holdout_db: float | None, has_doubts: bool
    ) -> float:
        """The error at a window's newest slot, which has this holdout if a refit was made."""
        found, (*earlier, newest) = window.found, window.slots
        combiner = newest.looks[0].combiner
        # A wrong fit predicts a W that it has seen as well as the right one does.
        is_unfair = has_doubts and any(slot.looks[0].combiner is combiner for slot in earlier)
        tested = window if earlier and not is_unfair else None
        if tested is not self._window:
            self._errors.clear()
            self._errors.extend([_UNTESTED] if tested else [])
            self._window = tested
        if tested:
            # A fit's error adds to its prediction of a look what it takes off its residual there.
            left = self._estimator.left_of_newest(newest, found)
            self._errors.append((window.missed - left) / 2)
            usual = fmean(self._errors)
            return usual if has_doubts else min(usual, self._errors[-1])  # a sure fit has caught up
        if not has_doubts and (found.is_conclusive or (found.is_plain and not found.correlated)):
            self._errors.append(0.0)
            return 0.0
        if holdout_db is not None:
            left = float(found.errors[: combiner.chains].mean())
            self._errors.append(10 ** (holdout_db / 10) - left)
        # One try is rough, so it takes most of them to speak against a fit that has no doubt.
        return fmean(self._errors or [_UNTESTED]) if has_doubts else median_low(self._errors or [0])
