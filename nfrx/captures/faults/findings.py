"""What a capture's first slots show to be amiss with all of it, in words, with the cure."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nfrx.captures.faults.delays import DelayGrid, gate_share, runs_backwards
from nfrx.captures.faults.geometry import first_at_each_place, lacks_squint
from nfrx.captures.faults.sweeps import has_steady_level, weights_lag
from nfrx.checks.ambiguity import far_points
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Integer, Real


class Finding(NamedTuple):
    key: str  # of the doubt that each slot gets
    text: str
    remedy: dict[str, Any]  # settings


def of_tones(slots: Complex, offset_hz: Real, columns: Integer) -> Iterator[Finding]:
    """For slots × channels × tones, which are these `columns` of the file."""
    grid = DelayGrid(offset_hz)
    if runs_backwards(slots, grid):
        text = (
            "the delays are negative and the echoes come first, so I and Q seem to be swapped, "
            "which mirrors every angle. Set source.swap_iq to true, or to false if they are not"
        )
        yield Finding("swapped_iq", text, {"source.swap_iq": True})
    if share := gate_share(slots, grid):
        step = max(round(1 / share), 2)
        text = (
            f"the tones were gated or smoothed: their noise lies in {share:.0%} of the delays, and "
            f"passes for paths there. Keep one tone in {step} with source.tones, as `nfrx inspect` "
            "does"
        )
        kept = sorted(
            columns[offset_hz.argsort()][step:-step:step].tolist()
        )  # a gate spoils the edges
        yield Finding("gated_tones", text, {"source.tones": kept})


def of_places(points_m: Real) -> Iterator[Finding]:
    if 2 * len(first := first_at_each_place(points_m)) <= len(points_m):
        text = (
            f"the {len(points_m)} elements lie at only {len(first)} places, as two polarisations "
            "do, and a path has another gain in each. Keep one with source.channels, as `nfrx "
            "inspect` does"
        )
        yield Finding("polarisations", text, {"source.channels": first.tolist()})


def of_elements(array: Array, slots: Complex, offset_hz: Real) -> Iterator[Finding]:
    """For slots × elements × tones."""
    if lacks_squint(array, slots, offset_hz, far_points(array, Region.whole_view(array))):
        text = (
            "the channels have no beam squint: every tone has the carrier's steering vector, so "
            "each path is drawn as several. Make them at each tone's own wavelength, or keep a "
            "narrow band with source.tones"
        )
        yield Finding("no_squint", text, {})


def of_sweep(slots: Complex, before: Complex, given: Complex, after: Complex) -> Iterator[Finding]:
    """For slots × chains × columns behind the weights `given`, and their neighbours."""
    if has_steady_level(slots, given):
        text = (
            "no beam changes the chains' level, so a gain control has hidden the beams' shapes. "
            "Turn it off, and capture again"
        )
        yield Finding("steady_level", text, {})
    if lag := weights_lag(slots, before, given, after):
        text = (
            f"each slot fits the weights of the one {'before' if lag > 0 else 'after'} it, as when "
            f"a radio hands over a stale buffer. Roll source.weights by {lag} along its first axis"
        )
        yield Finding("stale_weights", text, {})
