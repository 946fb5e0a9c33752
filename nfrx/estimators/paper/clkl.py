"""Algorithm 1 of the CL-KL paper (Şenyuva), written to be read beside it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import zgesv

from nfrx.estimators.common.base import CovarianceEstimator, Observation, PathCount
from nfrx.fit import Fit, sorted_fit
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real, energy

GRID_ANGLES, SCAN_ANGLES, SCAN_RANGES, SCAN_PASSES = 256, 512, 256, 4
SPARSITY = 1e-3  # λ
RING_BETA = 1.2
TOLERANCE, MIN_ITERATIONS, MAX_ITERATIONS = 5e-4, 6, 150
ARMIJO_SLOPE, ARMIJO_HALVINGS = 1e-4, 30
NOISE_FLOOR = 1e-12


class Descent(NamedTuple):
    """The outcome of the power loop from one start."""

    u: Real
    power: Real
    noise: float
    objective: list[float]  # at the start, and after each iteration


class Clkl(CovarianceEstimator):
    """Powers on an angle grid by projected gradient, then a matched-filter scan.

    The scores are not divided by ‖d‖², which costs about 5 dB at 10 dB SNR. That stays, because
    this method is the record of the paper. The switches are the paper's ablations; without
    `warm_start` the powers start at zero, as Algorithm 1 is printed.
    """

    name = "clkl"

    def __init__(
        self,
        array: Array,
        region: Region,
        paths: PathCount,
        *,
        warm_start: bool = True,
        multi_start: bool = True,
        frozen_noise: bool = True,
        scan: bool = True,
    ) -> None:
        super().__init__(array, region, paths)
        self.warm_start, self.multi_start = warm_start, multi_start
        self.frozen_noise, self.scan = frozen_noise, scan
        self._c = np.cos(np.radians(np.linspace(*region.line_deg, GRID_ANGLES)))

    def objective_history(
        self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int
    ) -> list[float]:
        """The objective of the winning start, before the power loop and after each iteration."""
        seen = self.observe(covariance, combiner, snapshots)
        return [] if seen is None else self._best_descent(seen).objective

    @cached_property
    def _starts(self) -> list[tuple[Real, Complex]]:
        """The ring, near and far starts: u at each grid angle, and the steering vectors."""
        far, near = self.region.inverse_range
        ring_m = self.array.aperture_m**2 / (2 * RING_BETA**2 * self.array.wavelength_m)
        ring = np.clip(1 / (ring_m * np.maximum(1 - self._c**2, 1e-12)), far, near)
        starts = [ring, np.full(GRID_ANGLES, near), np.full(GRID_ANGLES, far)]
        chosen = starts if self.multi_start else starts[2:]
        return [(u, self.array.response(self._c, u, "fresnel")) for u in chosen]

    def _fit(self, seen: Observation) -> Fit:
        best = self._best_descent(seen)
        active = np.argsort(-best.power, kind="stable")[: seen.most]
        c, u, power = self._c[active], best.u[active], best.power[active]
        if self.scan:
            self._scan(seen, c, u, power)
        return sorted_fit(c, u, power * seen.scale, best.noise * seen.scale)

    def _best_descent(self, seen: Observation) -> Descent:
        descents = (self._descend(seen, u, seen.whitening.sensing @ a) for u, a in self._starts)
        return min(descents, key=lambda descent: descent.objective[-1])

    def _descend(self, seen: Observation, u: Real, atoms: Complex) -> Descent:
        """Phase 1: minimise log det Σ + tr(Σ⁻¹R) + λ‖p‖₁ over p ≥ 0, with u frozen."""
        r, eye = seen.covariance, np.eye(len(atoms))
        adjoint, noise = atoms.conj().T.copy(), _noise_level(r, seen.most)

        def evaluate(p: Real) -> tuple[float, Complex]:
            used = p.nonzero()[0]
            sigma = (atoms[:, used] * p[used]).dot(adjoint[used]) + noise * eye
            factors, _, inverse, singular = zgesv(sigma, eye)
            log_det = math.inf if singular else np.log(np.abs(factors.diagonal())).sum()
            return log_det + np.vdot(inverse, r).real + SPARSITY * p.sum(), inverse

        power: Real = np.zeros(GRID_ANGLES)
        if self.warm_start:
            power = _greedy_powers(r, atoms, noise, seen.most)
        cost, inverse = evaluate(power)
        history = [cost]
        for iteration in range(1, MAX_ITERATIONS + 1):
            gradient = _scores(inverse - inverse @ r @ inverse, atoms) + SPARSITY
            for halvings in range(ARMIJO_HALVINGS):
                trial = np.maximum(power - 0.5**halvings * gradient, 0)
                trial_cost, trial_inverse = evaluate(trial)
                if trial_cost <= cost - ARMIJO_SLOPE * gradient @ (power - trial):
                    power, cost, inverse = trial, trial_cost, trial_inverse
                    break
            if not self.frozen_noise and iteration % 10 == 0:
                noise = _noise_level(r - (atoms * power) @ adjoint, seen.most)
                cost, inverse = evaluate(power)
            history.append(cost)
            if iteration >= MIN_ITERATIONS and abs(history[-2] - cost) < TOLERANCE * abs(cost):
                break
        return Descent(u, power, noise, history)

    def _scan(self, seen: Observation, c: Real, u: Real, power: Real) -> None:
        """Phase 2: in place, move each path to the peak of dᴴR′d, in angle and range by turns."""
        fine_c = np.cos(np.radians(np.linspace(*self.region.line_deg, SCAN_ANGLES)))
        fine_u = np.linspace(*self.region.inverse_range, SCAN_RANGES)

        def atoms(c: Real, u: Real) -> Complex:
            return seen.whitening.sensing @ self.array.response(c, u, "fresnel")

        for sweep in range(SCAN_PASSES):
            for path in range(len(c)):
                others = np.delete(atoms(c, u) * np.sqrt(power), path, axis=1)
                rest = seen.covariance - others @ others.conj().T
                if sweep % 2 == 0:
                    c[path] = fine_c[_scores(rest, atoms(fine_c, u[[path]])).argmax()]
                else:
                    u[path] = fine_u[_scores(rest, atoms(c[[path]], fine_u)).argmax()]


def _scores(matrix: Complex, atoms: Complex) -> Real:
    """dᴴ·matrix·d for each column d."""
    return np.asarray(np.vecdot(atoms.T, atoms.T @ matrix.T).real)


def _noise_level(covariance: Complex, paths: int) -> float:
    """The mean of the K − d smallest eigenvalues."""
    return max(float(np.linalg.eigvalsh(covariance)[:-paths].mean()), NOISE_FLOOR)


def _greedy_powers(covariance: Complex, atoms: Complex, noise: float, paths: int) -> Real:
    """The warm start: d times, give power to the strongest atom and project it out."""
    power, rest = np.zeros(atoms.shape[1]), covariance
    for _ in range(paths):
        scores = _scores(rest, atoms)
        best = scores.argmax()
        norm = energy(atoms[:, best])
        power[best] += max(0.0, scores[best] - noise * norm) / norm**2
        away = np.eye(len(rest)) - np.outer(atoms[:, best], atoms[:, best].conj()) / norm
        rest = away @ rest @ away
    return power
