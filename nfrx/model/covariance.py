"""Sample covariances, and how many independent snapshots lie behind them."""

import numpy as np

from nfrx.numeric import Complex, energies

_WHITE = 0.4  # neighbours in time that correlate less than this count as independent
_ROUNDING = 1e-15  # of single-precision samples, in power


def sample_covariance(samples: Complex) -> Complex:
    """R = YYᴴ/N (K×K), in double precision; or a stack of them."""
    samples = samples.astype(np.complex128, copy=False)
    covariance: Complex = samples @ samples.conj().mT
    covariance *= 1 / samples.shape[-1]
    return covariance


def above_rounding(values: list[float]) -> int:
    """How many falling eigenvalues count: all, unless they sink into rounding error step by step.

    A cliff is no such thing. It shows noise-free paths, or fewer snapshots than chains.
    """
    if values[-1] > _ROUNDING * values[0]:
        return len(values)
    count = sum(value > _ROUNDING * values[0] for value in values)
    return count if count > 4 and values[count - 1] < 1e-8 * values[0] else len(values)


def independent_snapshots(slots: Complex) -> list[float]:
    """How many independent snapshots the noise in each Y (S×K×N) amounts to: N over Σ|ρ(lag)|².

    Noise behind a channel filter repeats itself. The weaker half of R's span stands for it.
    """
    (_, chains, count), flat = slots.shape, slots.reshape(len(slots), -1)
    if chains < 2 or count < 16:
        return [count] * len(slots)
    is_white = np.abs(np.vecdot(flat[:, :-1], flat[:, 1:])) <= _WHITE * energies(flat)
    return [count if white else _of_filtered(slots[n]) for n, white in enumerate(is_white.tolist())]


def _of_filtered(samples: Complex) -> float:
    count = int(samples.shape[1])
    live = samples[samples.any(axis=1)]
    values, vectors = np.linalg.eigh(sample_covariance(live))
    size = above_rounding(values[::-1].tolist())
    quiet = vectors[:, ::-1][:, size // 2 : size].conj().T @ live
    spectrum = np.square(np.abs(np.fft.fft(quiet, 2 * count))).sum(axis=0)
    lagged = np.square(np.abs(np.fft.ifft(spectrum)[: count // 2]))
    if not lagged[1] > _WHITE**2 * lagged[0] or len(live) < 2:
        return count
    return float(count * lagged[0] / (2 * lagged.sum() - lagged[0]))
