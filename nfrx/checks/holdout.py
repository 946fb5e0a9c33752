"""The error in predicting what a fit has not seen: NMSE where there is no reference."""

import math

from nfrx.estimators.ml.base import LikelihoodEstimator, Look, Pool
from nfrx.estimators.ml.solution import Solution
from nfrx.kernels.search import COARSE
from nfrx.metrics import ratio_db

EVERY_SLOT_UP_TO, RAREST = 48, 16


def turn_of(slot: int) -> int | None:
    """A count of the tries, or None in a slot with none.

    One try is noisy and costs a fit. So a run begins with one in every slot, and thins them out.
    """
    stride = min(1 + slot // EVERY_SLOT_UP_TO, RAREST)
    return None if slot % stride else slot // stride


def holdout_db(
    estimator: LikelihoodEstimator[Look, Pool],
    newest: list[Look],
    window: list[Look],
    earlier: Solution | None,
    turn: int,
) -> float | None:
    """The error over the mean power of a chain, for the `newest` slot's looks.

    Where the window has looks behind other weights, the `earlier` fit to those predicts each
    chain from the rest. Otherwise one chain is left out, and the paths are searched for without it.
    """
    front = newest[0].front
    others = [look for look in window if look.front is not front]
    if others and earlier is not None:
        fit = estimator.refine(estimator.pool(others), earlier, COARSE)
        error = float(
            estimator.prediction_errors(estimator.pool(newest), fit)[: front.chains].mean()
        )
    elif front.chains > 2 or (front.chains == 2 and len(newest) > 1):
        chain = turn % front.chains
        fit = estimator.search(estimator.pool(estimator.without_chain(newest, chain)))
        error = float(estimator.prediction_errors(estimator.pool(newest), fit)[chain])
    else:
        return None
    return ratio_db(error, 1.0) if math.isfinite(error) else None
