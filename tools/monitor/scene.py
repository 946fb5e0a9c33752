"""What viewers are told of a run, beside its reports."""

from pathlib import Path
from typing import Any

import numpy as np

from nfrx.blocks.estimator import PathEstimator
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.sampled import SampleSource, SyntheticSource
from nfrx.stream.block import Source
from nfrx.stream.graphs.checking import Graph
from nfrx.text import counted, printable


def scene_of(name: str, graph: Graph) -> dict[str, Any]:
    """Its title and length; and with an estimator, its array, region and set-up."""
    lengths = [block.length() for block in graph.blocks.values() if isinstance(block, Source)]
    total = min(filter(None, [*lengths, graph.run.slots]), default=None)
    scene: dict[str, Any] = {"title": printable(Path(name).stem), "total_slots": total}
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
                "setup": _setup(graph, block, graph.facts[block_name]),
            }
    return scene


def _setup(graph: Graph, estimator: PathEstimator, facts: dict[str, Any]) -> list[str]:
    words = [_array(estimator.array), _hertz(estimator.array.built.carrier_hz)]
    mode = "given" if facts.get("combined") else getattr(graph.blocks.get("combiner"), "mode", "")
    words += [f"{counted(facts['chains'], 'chain')}, {mode} weights"] if "chains" in facts else []
    for source in graph.blocks.values():
        if isinstance(source, SampleSource):
            words.append(counted(source.snapshots, "tone" if facts.get("tones") else "snapshot"))
            words += [f"SNR {source.snr_db:g} dB"] if isinstance(source, SyntheticSource) else []
    count = "paths counted" if estimator.paths == "auto" else counted(estimator.paths, "path")
    window = [] if facts.get("window", 1) == 1 else [f"window {facts['window']}"]
    rebuilt = str(getattr(graph.blocks.get("reconstructor"), "method", "")).upper()
    return [
        *words,
        count + ", tracked" * estimator.track,
        *window,
        *filter(None, [rebuilt * (estimator.method != "pilot-ml")]),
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
