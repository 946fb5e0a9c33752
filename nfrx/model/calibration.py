"""Fitting an array's element gains and its noise colour from measured covariances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real, energy

RESTARTS, STEPS = 8, 300  # for one chain, whose looks show powers alone


class Response(NamedTuple):
    """What one source puts on the elements (M), up to a factor."""

    vector: Complex
    share: float  # of the chains' power, that it explains


def fit_response(array: Array, covariance: Complex, combiner: Complex) -> Response:
    """From G looks at one still source: R (G×K×K) behind W (G×M×K), which may be the identity.

    Each look's principal eigenvector v is T·Wᴴ·h up to a factor. So h leaves least outside the
    v's: it is the least eigenvector of Σ_g W·Tᴴ·(I − vvᴴ)·T·Wᴴ, against Σ_g W·Tᴴ·T·Wᴴ.
    """
    sensings, outside, powers, runners_up, total = [], [], [], 0.0, 0.0
    for raw, weights in zip(covariance, combiner, strict=True):
        transform, sensing = whiten(array, weights)
        values, vectors = np.linalg.eigh(transform @ raw @ transform.conj().T)
        sensings.append(sensing)
        outside.append(vectors[:, :-1].conj().T @ sensing)
        powers.append(values[-1])
        runners_up += values[-2] if len(values) > 1 else 0.0
        total += values.sum()
    if not sum(powers) > 2 * runners_up:
        raise InputError(
            "no single source stands out in this capture; calibrate on one strong source, "
            "or add --noise if the capture holds no signal"
        )
    rows, left = np.vstack(sensings), np.vstack(outside)
    seen, elements = rows.conj().T @ rows, array.elements
    enough = len(left) >= elements - 1 if len(left) else len(rows) >= 4 * elements
    if not enough or np.linalg.cond(seen) > 1e8:
        wanted = -(-elements // (combiner.shape[2] - 1)) if len(left) else 4 * elements
        raise InputError(
            f"{len(combiner)} different weights of {combiner.shape[2]} chains cannot fix "
            f"{elements} gains; sweep at least {wanted}, and better three times that, with "
            "random phases or beams over the whole view"
        )
    if not len(left):
        return _from_powers(rows, np.sqrt(powers))
    costs, vectors = eigh(left.conj().T @ left, seen)
    if not costs[1] > 3 * costs[0] + 1e-9:
        raise InputError(
            "these looks do not agree on one set of gains; check that source.weights are those in "
            "force, in order, and that the source stood still, or sweep more weights"
        )
    return Response(vectors[:, 0], float((1 - costs[0]) * sum(powers) / total))


def _from_powers(rows: Complex, amplitudes: Real) -> Response:
    """h from |rows·h| alone, by alternating between the looks' phases and least squares."""
    rng, inverse = np.random.default_rng(0), np.linalg.pinv(rows)
    likeliest = eigh((rows.conj().T * amplitudes**2) @ rows, rows.conj().T @ rows)[1][:, -1]
    h = likeliest[:, None] * np.exp(
        1j * rng.normal(size=(len(likeliest), RESTARTS)) * np.linspace(0, 2, RESTARTS)
    )
    for _ in range(STEPS):
        h = inverse @ (amplitudes[:, None] * np.exp(1j * np.angle(rows @ h)))
    errors = np.square(np.abs(rows @ h) - amplitudes[:, None]).sum(axis=0)
    return Response(h[:, errors.argmin()], float(1 - errors.min() / np.square(amplitudes).sum()))


def gains_from(array: Array, responses: Sequence[Complex], points: Real) -> Complex:
    """The gains (M) that best suit a response from each of some places. Their mean power is 1."""
    each = np.transpose(responses) / replace(array, gains=None).at(points)
    gains = np.linalg.svd(each / np.linalg.norm(each, axis=0), full_matrices=False)[0][:, 0]
    return np.asarray(
        gains
        * np.exp(-1j * np.angle(gains[np.argmax(np.abs(gains) > 1e-9)]))
        * np.sqrt(len(gains) / energy(gains))
    )


def noise_colour(covariance: Complex) -> Complex:
    """A measured noise covariance, scaled to unit mean power and made safely invertible."""
    level = covariance.diagonal().real.mean()
    if not level > 0 or not np.allclose(covariance, covariance.conj().T, atol=1e-6 * level):
        raise InputError("a noise covariance must be Hermitian, with some power on its diagonal")
    values, vectors = np.linalg.eigh(covariance / level)
    if values[0] > 1e-7:
        return np.asarray(covariance / level)
    return np.asarray((vectors * np.maximum(values, 1e-6)) @ vectors.conj().T)
