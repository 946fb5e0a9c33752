"""The reference that estimators are held against."""

from nfrx.blocks.facts import Facts
from nfrx.errors import InputError
from nfrx.messages import TRUE_KEYS, Paths, Reference
from nfrx.stream.block import Block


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
        known = {key: column for key in TRUE_KEYS if (column := getattr(truth, key)) is not None}
        paths = {key: column[order] for key, column in known.items()}
        paths["element_gains"] = truth.element_gains
        noise_power = truth.noise_power or 0.0
        return Paths(
            **paths, noise_power=noise_power, path_error=0, slot=truth.slot, method="true-geometry"
        )
