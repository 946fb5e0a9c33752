"""The reference that estimators are held against."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.looks import Looks, stacked_with
from nfrx.channel.oracle import normal_equations, oracle_channel, true_basis, true_parts
from nfrx.errors import InputError
from nfrx.fit import points_of
from nfrx.messages import TRUE_KEYS, Covariance, Paths, Reference
from nfrx.model.bands import is_wide
from nfrx.model.points import directions
from nfrx.model.scene import Scene
from nfrx.model.whitening import whiten
from nfrx.numeric import Real
from nfrx.stream.block import Block


class TrueGeometry(Block):
    """The emulator's own paths, in place of an estimate."""

    array: ArraySettings
    pools: bool = Field(
        False, description="take the accumulator's looks too, and fit their pilots together"
    )

    _towards: Real | None = None  # the paths' directions in the slot before

    def unused_inputs(self) -> set[str]:
        return set() if self.pools else {"covariance"}

    def keeps_state(self, upstream: Facts) -> bool:
        return self.pools and upstream.get("window", 1) != 1

    def check(self, upstream: Facts) -> Facts:
        if not upstream.get("truth"):
            raise InputError("the true geometry is known only to the emulator; remove this block")
        return {}

    def start(self) -> None:
        self._forget("_window")

    def process(self, truth: Reference, covariance: Covariance | None = None) -> Paths | None:
        if truth.angle_deg is None or truth.range_m is None or truth.power is None:
            return None
        order = truth.angle_deg.argsort()
        known = {key: column for key in TRUE_KEYS if (column := getattr(truth, key)) is not None}
        fields = {key: column[order] for key, column in known.items()}
        fields |= {"element_gains": truth.element_gains, "path_error": 0}
        fields |= self._of_pilots(truth, Scene(**known), covariance) or self._of_symbols(truth)
        noise_power = truth.noise_power or 0.0
        return Paths(**fields, noise_power=noise_power, slot=truth.slot, method="true-geometry")

    def _of_symbols(self, truth: Reference) -> dict[str, Any]:
        """Earlier looks say nothing of this one's symbols. A wide band needs the paths."""
        facts = self.context.facts
        is_narrow = not is_wide(
            self.array.built, facts.get("offset_hz"), facts.get("sample_rate_hz")
        )
        if truth.channel is None or truth.power is None or not is_narrow:
            return {}
        return {"basis": true_basis(truth.channel, len(truth.power))}

    def _of_pilots(self, truth: Reference, scene: Scene, seen: Covariance | None) -> dict[str, Any]:
        if seen is None or seen.offset_hz is None or seen.samples is None:
            return {}
        if truth.channel is None or scene.delay_s is None:
            return {}
        array, points = self.array.built, points_of(scene)
        self._forget_another_scene(directions(points))
        if truth.element_gains is not None:
            array = array.responding(truth.element_gains, array.amplitude)
        parts = true_parts(array, points, scene.delay_s, seen.offset_hz, truth.channel)
        transform, sensing = whiten(array, seen.weights)
        equations = normal_equations(parts, sensing, transform @ seen.samples)
        stacks = stacked_with(self._window, seen, *equations)
        gram, matched = (stack.sum(axis=0) for stack in stacks)
        channel, error = oracle_channel(parts, gram, matched, truth.noise_power or 0.0)
        return {"channel": channel, "path_error": error, "looks": len(self._window)}

    def _forget_another_scene(self, towards: Real) -> None:
        """A path that has moved by a beamwidth in one slot is another path."""
        earlier, self._towards = self._towards, towards
        is_new = earlier is None or earlier.shape != towards.shape
        if is_new or not np.allclose(towards, np.array(earlier), 0, self.array.built.beamwidth):
            self._window.keep_newest(0)

    @cached_property
    def _window(self) -> Looks:
        return Looks()
