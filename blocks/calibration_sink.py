"""The sink that saves the gains that were learnt."""

import math
from pathlib import Path

from pydantic import Field

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts
from nfrx.blocks.gains import sure_gains
from nfrx.blocks.geometry import ArraySettings
from nfrx.captures.tables.loading import save_calibration
from nfrx.errors import InputError, RunError
from nfrx.messages import Paths
from nfrx.numeric import Complex, energy
from nfrx.stream.block import Block


class CalibrationSink(Block):
    """Saves the gains of the last fit that had paths and no doubt, for array.calibration."""

    array: ArraySettings
    path: Path = Field(description="the .npz file")

    _gains: Complex | None = None

    def check(self, upstream: Facts) -> Facts:
        if not upstream.get("learns_gains"):
            raise InputError(
                "no gains are learnt, so none can be saved; use clkl-ml or pilot-ml, with "
                "--set estimator.gains=learn"
            )
        return {}

    def start(self) -> None:
        self._gains = None
        self.context.claim(self.path)

    def process(self, paths: Batch[Paths]) -> None:
        if (gains := sure_gains(paths)) is not None:
            self._gains = gains

    def stop(self) -> None:
        if self._gains is None:
            self.context.say(
                f"every fit was in doubt or had no path, so {self.path} was not written; "
                "`nfrx calibrate` finds any gains from a source at a known place"
            )
            return
        gains = self._gains * math.sqrt(len(self._gains) / energy(self._gains))
        try:
            save_calibration(self.path.expanduser(), gains, self.array.built.noise_covariance)
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None
