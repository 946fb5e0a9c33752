"""A run's trace and tracks as a picture, for --plot."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nfrx.errors import InputError, RunError
from nfrx.numeric import Real
from nfrx.text import missing_glyphs_noted, plot_label
from nfrx.tools.monitor import wording
from nfrx.tools.monitor.floor import INSIDE, Walk, elements_m
from nfrx.tools.monitor.trace import Board
from nfrx.tools.monitor.tracks import (
    COLOURS,
    DOUBT_COLOUR,
    ID,
    SLOT,
    TRUE,
    TRUTH_COLOUR,
    WEIGHT,
    Quantity,
    colours_of,
    evenly,
    limits,
    round_ranges,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUFFIXES = ".png", ".svg", ".pdf"
POINTS_DRAWN, DOUBTS_DRAWN, CHANGES_NAMED, IDS_NAMED = 12_000, 600, 12, 8
FLOOR_IN = 4.0


def require_picture(path: Path) -> Path:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--plot cannot write {path}; end its name with .png, .svg or .pdf")
    return path


def save_plot(board: Board, path: Path) -> None:
    """The first estimator's paths, below every estimator's trace."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    assert board.update is not None
    update, tracks = board.update, board.tracks
    quantities = list(filter(None, tracks.quantities()))
    points = tracks.view(0, math.inf, POINTS_DRAWN)
    walks, heights_in = list(board.floor.walks()), [FLOOR_IN, 2.9 + 1.7 * len(quantities)]
    figure = Figure(figsize=(9, sum(heights_in[not walks :])), layout="constrained")
    over_time: Any = figure
    if walks:
        above, over_time = figure.subfigures(2, height_ratios=heights_in, squeeze=False).flat
        _draw_floor(above.subplots(), walks, elements_m(update.scene))
    top, *rows = panels = over_time.subplots(1 + len(quantities), sharex=True, squeeze=False)[:, 0]
    if rows and len(update.latest) > 1:
        rows[0].set_title(plot_label(f"The paths of {update.latest[0]['estimator']}"), fontsize=10)
    for latest, trace in zip(update.latest, board.traces(), strict=True):
        slots, level_db = trace.view(-math.inf, math.inf)
        name, marker = plot_label(latest["estimator"]), "." * (len(slots) < 50)
        top.plot(slots, level_db, linewidth=0.9, marker=marker, label=name)
    top.set_ylabel(f"{wording.measure(update.summary).name} (dB)")
    for axes, quantity in zip(rows, quantities, strict=True):
        _draw_paths(axes, quantity, points)
    for axes in panels:
        axes.grid(alpha=0.2)
        for change in tracks.changes:
            axes.axvline(change["slot"], color="black", linewidth=0.8, linestyle="--")
    _mark(top, board)
    panels[-1].set_xlabel("slot")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels[-1].xaxis.set_major_formatter("{x:,.0f}")
    figure.suptitle(plot_label(str(update.scene["title"])))
    if update.latest:
        _add_legend(figure, top, points)
    try:
        with missing_glyphs_noted():
            figure.savefig(path.expanduser(), dpi=150)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def _draw_floor(axes: "Axes", walks: list[Walk], array_m: Real) -> None:
    """A user has the colour of its trace."""
    for walk in walks:
        colour = f"C{walk.line}"
        axes.plot(*walk.true_m, color=TRUTH_COLOUR, linewidth=5, solid_capstyle="round", zorder=1)
        axes.fill(*walk.ellipse_m, color=colour, alpha=0.3)
        axes.plot(
            *walk.track_m, color=colour, linewidth=1, marker="o", markersize=4, markevery=[-1]
        )
    if (hidden_m := np.hstack([walk.hidden_m for walk in walks])).size:
        axes.plot(*hidden_m, "x", color=DOUBT_COLOUR, label="out of sight")
    axes.plot(*array_m, "s", color="black", markersize=3, label="the array")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_title(f"Floor plan, with each last place and its {INSIDE:.0%} ellipse", fontsize=10)
    axes.set_aspect("equal", "datalim")
    axes.grid(alpha=0.2)


def _draw_paths(axes: "Axes", quantity: Quantity, points: Real) -> None:
    true, fitted = points[points[:, ID] == TRUE], points[points[:, ID] != TRUE]
    size = float(np.clip(2500 / max(len(np.unique(points[:, SLOT])), 1), 2, 14))
    for shown, colour, area in (
        (true, TRUTH_COLOUR, 6 * size),
        (fitted, colours_of(fitted), size * (0.3 + 1.5 * fitted[:, WEIGHT])),
    ):
        values = quantity.scale * shown[:, quantity.column]
        axes.scatter(shown[:, SLOT], values, area, colour, linewidths=0)
    if quantity.is_logarithmic:
        axes.set_yscale("log")
        axes.set_yticks(ticks := round_ranges(*limits(quantity, points)), map("{:g}".format, ticks))
        axes.minorticks_off()
    axes.set_ylim(*limits(quantity, points))
    axes.set_ylabel(quantity.label)


def _mark(top: "Axes", board: Board) -> None:
    """Doubted slots along the top of the trace, and what each change was."""
    edge, doubted = top.get_xaxis_transform(), board.tracks.doubted
    if len(doubted):
        slots = doubted[evenly(doubted, DOUBTS_DRAWN)]
        top.vlines(slots, 0.92, 1, DOUBT_COLOUR, transform=edge, label="in doubt")
    for index, change in enumerate(board.tracks.changes[-CHANGES_NAMED:]):
        text = plot_label(f" {wording.change(change['settings'])}")
        label = top.text(change["slot"], 0.8 - 0.11 * (index % 7), text, transform=edge, fontsize=8)
        label.set(in_layout=False, backgroundcolor="#ffffffb0")


def _add_legend(figure: Any, top: "Axes", points: Real) -> None:
    names, counts = np.unique(points[:, ID], return_counts=True)
    lasting = [int(name) for name in names[np.argsort(-counts)] if name >= 0][:IDS_NAMED]
    keys = [(f"path {name}", COLOURS[name % len(COLOURS)]) for name in sorted(lasting)]
    for label, colour in keys + [("truth", TRUTH_COLOUR)] * (TRUE in names):
        top.scatter([], [], color=colour, label=label)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
