"""The error in predicting what a fit has not seen: NMSE where there is no reference."""

import math

from nfrx.estimators.ml.base import LikelihoodEstimator, Look, Pool
from nfrx.estimators.ml.solution import Solution
from nfrx.kernels.search import COARSE
from nfrx.metrics import ratio_db

FIRST_TRIES, FEWER_FIRST_TRIES, RAREST = 48, 8, 128
MANY_SEEDS = 10_000
WORST = 2.5  # of the power; or one wild try would outweigh fifty good ones


def first_tries(seeds: int, tracked: bool) -> int:
    """For how many slots each has a try. Fewer, where one costs much beside a slot."""
    return FEWER_FIRST_TRIES if tracked or seeds > MANY_SEEDS else FIRST_TRIES


def turn_of(slot: int, first: int) -> int | None:
    """A count of the tries, or None in a slot with none.

    One try is noisy and costs a fit. So a run begins with one in every slot, and thins them out.
    """
    stride = min(1 + slot // first, RAREST)
    return None if slot % stride else slot // stride


def holdout_db(
    estimator: LikelihoodEstimator[Look, Pool],
    newest: list[Look],
    window: list[Look],
    earlier: Solution | None,
    found: Solution,
    turn: int,
) -> float | None:
    """The error over the mean power of a chain, for the `newest` slot's looks.

    Where the window has looks behind other weights, the `earlier` fit to those predicts each
    chain from the rest. Otherwise a chain is left out of the fit that was `found`.
    """
    front = newest[0].front
    others = [look for look in window if look.front is not front]
    if others and earlier is not None:
        fit = estimator.refine(estimator.pool(others), earlier, COARSE)
        errors = estimator.prediction_errors(estimator.pool(newest), fit)
        error = float(errors[: front.chains].mean())
    elif front.chains > 2 or (front.chains == 2 and len(newest) > 1):
        error = _without_a_chain(estimator, newest, found, turn % front.chains)
    else:
        return None
    return ratio_db(error, 1.0) if math.isfinite(error) else None


def _without_a_chain(
    estimator: LikelihoodEstimator[Look, Pool], looks: list[Look], found: Solution, chain: int
) -> float:
    """The error on all chains, plus what that on one chain grows by once it is left out.

    On average that is the left-out chain's own error, but it is far less noisy.
    """
    fewer, whole = estimator.pool(estimator.without_chain(looks, chain)), estimator.pool(looks)
    fits = [estimator.refine(fewer, found, COARSE)] if estimator.may_start(fewer, found) else []
    if not (fits and found.is_conclusive) or looks[0].floor:
        fits.append(estimator.search(fewer))
    unseen = estimator.prediction_errors(whole, min(fits, key=lambda fit: fit.score))
    chains = looks[0].front.chains
    seen = estimator.prediction_errors(whole, found)[:chains]
    error = max(seen.mean() + unseen[chain] - seen[chain], seen.mean() / 2)
    # The power is known from K chains only, which on average inflates a ratio by K/(K − 1).
    return min(float(error) * (1 - 1 / chains), WORST)
