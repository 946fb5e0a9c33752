"""The compiled kernels, held against plain NumPy."""

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, REGION, slot, spherical
from nfrx.kernels import algebra, likelihood, manifold, search, subspace

SLOT = slot(np.random.default_rng(0), [30, 50], [2, 4])
ESTIMATOR = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 2)
SEEN = ESTIMATOR.observe(SLOT.r, SLOT.w, 64)
SPACE, R = ESTIMATOR._space(SEEN.whitening), SEEN.covariance
POINTS, POWER, NOISE = np.array([[0.86, 0.65], [0.45, 0.3]]), np.array([0.4, 0.6]), 0.1
THETA = np.concatenate([POINTS.ravel(), np.log([*POWER, NOISE])])


def atoms(c, u):
    return SEEN.whitening.mixer @ spherical(np.degrees(np.arccos(c)), 1 / u)


def sigma(theta):
    d, levels = atoms(theta[:2], theta[2:4]), np.exp(theta[4:])
    return (d * levels[:2]) @ d.conj().T + levels[2] * np.eye(8)


def cost(covariance):
    return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, R)).real


def derivatives(function, at, h=1e-6):
    return [(function(at + step) - function(at - step)) / (2 * h) for step in h * np.eye(len(at))]


@pytest.fixture(scope="module")
def model():
    return likelihood.evaluate(R, POINTS, POWER, NOISE, manifold.atoms_at(SPACE, POINTS))


def test_phasor():
    for phase in np.linspace(-3000, 3000, 1001):
        assert algebra.phasor(phase) == pytest.approx(np.exp(1j * phase), abs=1e-11)


def test_cost_gradient_and_fisher_matrix(model):
    fisher, gradient = likelihood.fisher(R, model)
    slopes = np.linalg.solve(sigma(THETA), derivatives(sigma, THETA))
    assert model.cost == pytest.approx(cost(sigma(THETA)))
    np.testing.assert_allclose(gradient, derivatives(lambda t: cost(sigma(t)), THETA), rtol=1e-4)
    np.testing.assert_allclose(
        fisher, np.einsum("ikl,jlk->ij", slopes, slopes).real, rtol=1e-4, atol=1e-5
    )


def test_the_pick_lowers_the_cost_as_it_says(model):
    seed, power, fall = search.pick(SPACE, R, model)
    costs = [cost(sigma(THETA) + power * np.outer(d, d.conj())) for d in atoms(*SPACE.seeds).T]
    assert min(costs) == pytest.approx(costs[seed]) == pytest.approx(model.cost - fall, abs=1e-5)


def test_the_subspace_cost_and_gradient():
    def left(points):
        d = atoms(points[:2], points[2:])
        return np.trace(R - d @ np.linalg.pinv(d) @ R).real

    span = subspace.span_of(SPACE, R, POINTS)
    assert span.left == pytest.approx(left(POINTS.ravel()))
    gradient = subspace.gauss_newton(R, span)[1]
    np.testing.assert_allclose(gradient, derivatives(left, POINTS.ravel()), rtol=1e-4)
