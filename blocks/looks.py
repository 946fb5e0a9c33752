"""The looks of the accumulator's window, for a block that has no tracker."""

import numpy as np

from nfrx.estimators.ml.change import auto_slots
from nfrx.limits import MAX_LOOKS
from nfrx.messages import Covariance
from nfrx.numeric import Complex
from nfrx.rules import rules_in_force


class LookWindow:
    """An automatic window holds as many slots as clkl-ml's or pilot-ml's ever would."""

    def __init__(self) -> None:
        self._held: list[tuple[int, tuple[Complex, ...]]] = []

    def __len__(self) -> int:
        return len(self._held)

    def add(self, seen: Covariance, *arrays: Complex) -> list[Complex]:
        """A stack for each of this slot's arrays, oldest first. A change of shape begins anew."""
        automatic = auto_slots(seen.weights.shape[1], rules_in_force())
        slots = automatic if seen.window == "auto" else seen.window or 1
        shapes = [array.shape for array in arrays]
        self._held = [
            (slot, own)
            for slot, own in (*self._held, (seen.slot, arrays))
            if slot > seen.slot - slots and [array.shape for array in own] == shapes
        ][-MAX_LOOKS:]
        return [np.array(stack) for stack in zip(*(own for _, own in self._held), strict=True)]

    def clear(self) -> None:
        self._held = []
