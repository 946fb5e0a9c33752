"""The looks of the accumulator's window, for a block that has no tracker."""

import numpy as np

from nfrx.estimators.ml.change import auto_slots
from nfrx.limits import MAX_LOOKS
from nfrx.messages import Covariance
from nfrx.model.recent import Recent
from nfrx.numeric import Complex
from nfrx.rules import rules_in_force

Looks = Recent[tuple[Complex, ...]]


def stacked_with(looks: Looks, seen: Covariance, *arrays: Complex) -> list[Complex]:
    """Add a slot's arrays to the window, and give the window's stack of each, oldest first.

    An automatic window holds as many slots as that of clkl-ml or pilot-ml ever would.
    """
    automatic = auto_slots(seen.weights.shape[1], rules_in_force())
    length = automatic if seen.window == "auto" else seen.window or 1
    looks.add(seen.slot, arrays, length, kind=[array.shape for array in arrays])
    looks.keep_newest(MAX_LOOKS)
    return [np.array(stack) for stack in zip(*looks, strict=True)]
