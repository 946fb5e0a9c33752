"""Blocks as a user of the first release wrote them. They must stay as they are."""

import numpy as np

import nfrx
from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Combined, Covariance, Paths


class Limiter(nfrx.Block):
    level: float = 100.0

    def check(self, upstream):
        return {"limited_chains": upstream["chains"]}

    def process(self, combined: Combined) -> Combined:
        y = combined.samples / np.maximum(np.abs(combined.samples) / self.level, 1)
        return Combined(slot=combined.slot, samples=y, weights=combined.weights)


class Scan(nfrx.Block):
    array: ArraySettings

    def process(self, covariance: Covariance) -> Paths:
        angles = np.arange(1.0, 180)
        atoms = covariance.weights.conj().T @ self.array.built.steering(angles, np.inf)
        power = np.sum(atoms.conj() * (covariance.covariance @ atoms), axis=0).real
        best = [np.argmax(power / np.sum(np.abs(atoms) ** 2, axis=0))]
        far = np.array([np.inf])
        return Paths(angles[best], far, np.ones(1), 0.1, slot=covariance.slot, method="scan")
