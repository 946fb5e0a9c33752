"""The reference that estimators are held against."""

from nfrx.errors import InputError
from nfrx.messages import Paths, Reference
from nfrx.stream.block import Block, Facts


class TrueGeometry(Block):
    """The emulator's own paths, in place of an estimate."""

    def check(self, upstream: Facts) -> Facts:
        if not upstream.get("truth"):
            raise InputError("the true geometry is known only to the emulator; remove this block")
        return {}

    def process(self, truth: Reference) -> Paths | None:
        if truth.angle_deg is None or truth.range_m is None or truth.power is None:
            return None
        order = truth.angle_deg.argsort()
        paths = truth.angle_deg[order], truth.range_m[order], truth.power[order]
        return Paths(*paths, truth.noise_power or 0.0, slot=truth.slot, method="true-geometry")
