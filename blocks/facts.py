"""What the built-in blocks tell those after them, before a run."""

from typing import Literal, TypedDict

from nfrx.batch import Batch
from nfrx.messages import Combined
from nfrx.numeric import Complex, Real
from nfrx.stream.block import Context


class Facts(TypedDict, total=False):
    elements: int
    chains: int
    combined: bool  # the source's channels are RF chains already
    fixed_weights: bool
    weights: Complex  # every W that there will be, if they are known and few
    window: int | Literal["auto"]
    tones: bool  # whether a slot's columns are subcarriers; left out if only the frames can say
    offset_hz: Real  # of the columns, if settings or a file give them
    sample_rate_hz: float
    slot_interval_s: float
    narrow_below_hz: float  # up to this sample rate, the carrier's wavelength serves all
    shared_phase: bool  # the slots have one phase and one timing
    learns_gains: bool
    flawed: bool  # the emulator gives the hardware flaws
    user: str  # whose receiver this is
    users: int
    subarrays: bool  # each chain has its own run of elements
    phase_bits: int | None
    truth: bool  # the reference is free of noise
    files: list[str]  # that the run reads


def few_weights(stack: Complex | None) -> Facts:
    return {"weights": stack} if stack is not None and len(stack) <= 32 else {}


def column_spacing(combined: Batch[Combined], context: Context) -> tuple[Real | None, float | None]:
    """The tones' offsets and the sample rate. If a user's block dropped them, the source's own."""
    facts = context.facts
    offset_hz = facts.get("offset_hz") if combined.offset_hz is None else combined.offset_hz
    return offset_hz, combined.sample_rate_hz or facts.get("sample_rate_hz")
