"""Simultaneous orthogonal matching pursuit, which several baselines share."""

from collections.abc import Iterator

import numpy as np

from nfrx.numeric import Complex, energy


def pursue(atoms: Complex, samples: Complex) -> Iterator[tuple[int, float]]:
    """Pick columns of `atoms` (M×Q) one by one, and yield each with the energy still unexplained.

    An atom's score is Σₙ|aᴴrₙ|²/‖a‖²: normalised, and added over snapshots without their phases.
    Every atom picked so far is projected out of the residual. Stacks of atoms and samples are looks
    with signals of their own, whose scores add.
    """
    norms = np.maximum(np.vecdot(atoms.mT, atoms.mT).real, 1e-30)
    chosen: list[int] = []
    residual = samples
    while len(chosen) < atoms.shape[-1]:
        matched = residual.conj().mT.astype(atoms.dtype) @ atoms
        scores = np.atleast_2d(np.vecdot(matched.mT, matched.mT).real / norms).sum(axis=0)
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        residual = residual_of(atoms[..., chosen], samples)
        yield chosen[-1], energy(residual)


def residual_of(atoms: Complex, samples: Complex) -> Complex:
    """What is left of the samples after their least-squares fit by the atoms."""
    return np.asarray(
        samples - atoms @ (np.linalg.pinv(atoms.astype(np.complex128), 1e-6) @ samples)
    )


def principal_part(samples: Complex, rank: int) -> Complex:
    """U·Σ of the `rank` largest singular values: the same signal, in that many snapshots."""
    left, values, _ = np.linalg.svd(samples, full_matrices=False)
    return np.asarray(left[:, :rank] * values[:rank])
