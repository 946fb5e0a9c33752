"""What viewers are told of a run, beside its reports."""

from pathlib import Path
from typing import Any

import numpy as np

from nfrx.blocks.estimator import ONLY_FOR, PathEstimator
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.sampled import SampleSource, SyntheticSource
from nfrx.stream.block import Source
from nfrx.stream.graphs.branches import pattern_of
from nfrx.stream.graphs.changes import knobs
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.settings import choices
from nfrx.text import counted, printable
from nfrx.tools.monitor.wording import typed

_TITLES = {
    "snr_db": "SNR (dB)",
    "speed_m_s": "speed (m/s)",
    "drift_deg": "drift (° a slot)",
    "paths": "paths",
    "mode": "combiner",
    "rf_chains": "RF chains",
    "window": "window (slots)",
    "angle_deg": "region's angles (°)",
    "azimuth_deg": "azimuths (°)",
    "elevation_deg": "elevations (°)",
    "range_m": "region's ranges (m)",
    "gains": "gains",
}
_FLAW_TITLES = {
    "gain_error_db": "gain error (dB)",
    "phase_error_deg": "phase error (°)",
    "dead_elements": "dead elements",
    "coupling_db": "coupling (dB)",
    "shifter_error_db": "shifter error (dB)",
    "shifter_error_deg": "shifter error (°)",
    "adc_bits": "ADC bits",
}


def scene_of(name: str, graph: Graph) -> dict[str, Any]:
    """Its title and length; and with an estimator, its array, region and set-up."""
    lengths = [block.length() for block in graph.blocks.values() if isinstance(block, Source)]
    total = min(filter(None, [*lengths, graph.run.slots]), default=None)
    files = [file for facts in graph.facts.values() for file in facts.get("files", ())]
    title = Path(files[0]).name if files and name in ("capture", "channels") else Path(name).stem
    scene: dict[str, Any] = {"title": printable(title), "total_slots": total}
    for block_name, block in graph.blocks.items():
        if isinstance(block, PathEstimator):
            array = block.array.built
            gains = (
                None
                if array.gains is None
                else np.column_stack([array.gains.real, array.gains.imag]).tolist()
            )
            region = block.region.seen_by(array)
            return scene | {
                "array": {
                    "positions_m": array.positions_m.tolist(),
                    "carrier_hz": array.carrier_hz,
                    "speed_m_s": array.speed_m_s,
                    "gains": gains,
                },
                "bounds": region.bounds(array).tolist(),
                "shares_phase": block.phase == "shared",
                "knobs": _knobs(graph, array.is_line, graph.facts[block_name]),
                "setup": _setup(graph, block, graph.facts[block_name]),
            }
    return scene


def _knobs(graph: Graph, is_line: bool, facts: dict[str, Any]) -> list[dict[str, Any]]:
    """The controls of the run's own page. Settings that have no effect on this graph have none."""
    values = {pattern_of(name): value for name, value in knobs(graph).items()}
    blocks, controls = {pattern_of(name): block for name, block in graph.blocks.items()}, []
    titles = _TITLES | _FLAW_TITLES if facts.get("truth") else _TITLES
    for name, value in values.items():
        table, _, key = name.partition(".")
        block = blocks.get(table)
        value = facts.get("chains", value) if key == "rf_chains" else value
        is_idle = key == "drift_deg" and getattr(block, "scene", None) != "moving"
        is_idle |= key in (("azimuth_deg", "elevation_deg") if is_line else ("angle_deg",))
        is_idle |= key == "gains" and getattr(block, "method", "") not in ONLY_FOR["gains"]
        if key in titles and not is_idle:
            is_choice = key in ("mode", "gains")
            kind = type(block).model_fields[key].annotation if is_choice and block else None
            is_own = sum(other.endswith(f".{key}") for other in values) == 1
            title = titles[key] if is_own else f"{table} {titles[key]}"
            controls.append(
                {"name": name, "title": title, "value": typed(value), "choices": choices(kind)}
            )
    return sorted(controls, key=lambda knob: knob["name"].partition(".")[2] in _FLAW_TITLES)


def _setup(graph: Graph, estimator: PathEstimator, facts: dict[str, Any]) -> list[str]:
    words = [_array(estimator.array), _hertz(estimator.array.built.carrier_hz)]
    mode = "given" if facts.get("combined") else getattr(graph.blocks.get("combiner"), "mode", "")
    words += [f"{counted(facts['chains'], 'chain')}, {mode} weights"] if "chains" in facts else []
    for source in graph.blocks.values():
        if isinstance(source, SampleSource):
            columns = counted(source.snapshots, "tone" if facts.get("tones") else "snapshot")
            words.append(counted(facts["users"], "user") if "users" in facts else columns)
            words += [f"SNR {source.snr_db:g} dB"] if isinstance(source, SyntheticSource) else []
    count = "paths counted" if estimator.paths == "auto" else counted(estimator.paths, "path")
    window = [] if facts.get("window", 1) == 1 else [f"window {facts['window']}"]
    rebuilt = str(getattr(graph.blocks.get("reconstructor"), "method", "")).upper()
    return [
        *words,
        count + ", tracked" * estimator.track,
        *window,
        *filter(None, [rebuilt * (estimator.method != "pilot-ml" and rebuilt != "AUTO")]),
    ]


def _array(settings: ArraySettings) -> str:
    array = settings.built
    if settings.shape is not None and not array.is_line:
        return f"{settings.shape[0]} × {settings.shape[1]} panel"
    form = (
        "on a line"
        if array.is_line
        else "on a circle"
        if settings.radius_m
        else "in a plane"
        if array.normal.any()
        else "in space"
    )
    return f"{array.elements:,} elements {form}"


def _hertz(hz: float) -> str:
    scale, prefix = next(
        pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (0, "")) if hz >= pair[0]
    )
    return f"{hz / (scale or 1):.6g} {prefix}Hz"
