"""What the user is told of the gains that an estimator learns."""

import numpy as np

from nfrx.batch import Batch
from nfrx.checks.elements import judged
from nfrx.messages import Paths
from nfrx.model.array import Array
from nfrx.numeric import Complex
from nfrx.stream.block import Context
from nfrx.text import listed


class GainInspector:
    """It keeps the run's findings up to date, and names each faulty element once."""

    def __init__(self, array: Array, context: Context) -> None:
        self._array, self._context, self._last = array, context, b""
        self._named: set[int] = set()

    def look_at(self, gains: Complex) -> None:
        if (key := gains.tobytes()) == self._last:
            return
        faulty, errors = judged(self._array, gains)
        self._context.findings.update(faulty_elements=faulty, learnt_gains=errors)
        if new := sorted(set(faulty) - self._named):
            self._context.say(
                f"warning: the learnt gain is near zero, or far from the others', at "
                f"{listed('element', new)}; the receiver allows for that, but check the hardware"
            )
        self._last, self._named = key, self._named | set(new)


def sure_gains(paths: Batch[Paths]) -> Complex | None:
    """Those of the newest fit that has paths and no doubt, if there is one and it learnt them."""
    if paths.element_gains is None or not paths.power.shape[1]:
        return None
    sure = [index for index, doubts in enumerate(paths.doubts) if not doubts]
    return np.asarray(paths.element_gains[sure[-1]]) if sure else None
