"""A study's figure. As in the paper, filled markers see only R, and open ones need X."""

import math
from dataclasses import replace
from itertools import cycle, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nfrx.text import counted, missing_glyphs_noted, plot_label
from nfrx.tools.studies.results import Row, line_name
from nfrx.tools.studies.study import TRUTH, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_IN = 3.5  # of an IEEE journal
_FOR_PAPER: Any = {
    "font.size": 8,
    "lines.markersize": 3.5,
    "lines.linewidth": 1,
    "pdf.fonttype": 42,
}

LABELS = {
    "nmse_db": "NMSE (dB)",
    "beam_loss_db": "beamforming loss (dB)",
    "rate_bps_hz": "rate (bit/s/Hz)",
    "nmse_full_db": "NMSE with LS on every element (dB)",
    "angle_rmse_deg": "angle RMSE (°)",
    "range_rmse_m": "range RMSE (m)",
    "angle_median_deg": "median angle error (°)",
    "range_median_m": "median range error (m)",
    "failure_rate": "share of slots that failed",
    "runtime_s": "time of one estimate (s)",
    "count_right_rate": "share of slots with the right count",
    "within_2_std_rate": "share of angle errors within 2σ",
    "found_rate": "share found within 10 slots",
    "found_after_slots": "mean slots until found",
    "nmse_median_db": "median NMSE against the capture (dB)",
    "within_1_deg_rate": "share with the strongest path within 1°",
    "range_median_percent": "median range error (%)",
    "within_half_deg_rate": "share of paths within 0.5°",
    "nmse_of_mean_db": "dB of the mean NMSE",
    "iterations": "iterations",
    "converged_rate": "share that converged",
    "objective": "mean change in the objective",
}
_AXES = {
    "snr_db": "SNR (dB)",
    "speed_m_s": "speed (m/s)",
    "phase_error_deg": "RMS phase error (°)",
    "chains": "RF chains",
    "range_m": "range (m)",
    "partly_seen": "share of paths that only a part of the array sees",
    "combiner.adc_bits": "bits of each ADC",
    "benchmark_range_m": "range (m)",
    "band_share": "bandwidth, as a share of the carrier",
    "far_rayleigh": "greatest range (Rayleigh distances)",
}
_BOUNDS = {
    "nmse_db": "bound_nmse_db",
    **dict.fromkeys(("angle_rmse_deg", "angle_median_deg"), "crb_angle_deg"),
    **dict.fromkeys(("range_rmse_m", "range_median_m"), "crb_range_m"),
}
_LOGARITHMIC = {
    "angle_rmse_deg",
    "range_rmse_m",
    "angle_median_deg",
    "range_median_m",
    "range_median_percent",
    "runtime_s",
}
_STYLES = {
    "clkl-ml": ("#d62728", "o"),
    "pilot-ml": ("#d62728", "o"),
    "clkl": ("#1f77b4", "s"),
    "p-somp": ("#2ca02c", "D"),
    "dl-omp": ("#ff7f0e", "^"),
    "music-tri": ("#9467bd", "v"),
    "dfrft-nomp": ("#8c564b", "P"),
    "bf-somp": ("#17becf", "X"),
    "ls": ("#7f7f7f", "x"),
    TRUTH: ("black", ""),
}
_SPARE_STYLES = [
    ("#393b79", "h"),
    ("#e377c2", "<"),
    ("#006d5b", "*"),
    ("#bcbd22", "p"),
    ("#7f7f7f", ">"),
]


def draw(study: Study, rows: list[Row], path: Path) -> None:
    """One panel for each of the study's columns, with the published figures dotted."""
    from matplotlib.figure import Figure

    count = len(study.panels)
    across = 2 if count > 3 else count
    down = math.ceil(count / across)
    figure = Figure(
        figsize=((6.2 if count == 1 else 4.9) * across + 2.9, 4.1 * down + 0.5),
        layout="constrained",
    )
    _draw_panels(figure, study, rows, across)
    _add_legend(figure, rows, loc="outside right center", fontsize=9, handlelength=3)
    title = f"{study.title or study.name} ({rows[0]['trials']:,} trials a point)"
    figure.suptitle(plot_label(title))
    with missing_glyphs_noted():
        figure.savefig(path, dpi=150)


def draw_for_paper(study: Study, rows: list[Row], path: Path) -> None:
    """The first panel as vectors, one column wide, with its fonts embedded and no title."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    names = {_label(rows, line_name(row)) for row in rows}
    columns = 2 if max(map(len, names)) < 24 else 1
    with rc_context(_FOR_PAPER):
        legend_in = 0.15 * math.ceil((len(names) + 1) / columns)
        figure = Figure(figsize=(COLUMN_IN, 2.5 + legend_in), layout="constrained")
        _draw_panels(figure, replace(study, panels=study.panels[:1]), rows, 1)
        _add_legend(figure, rows, loc="outside lower center", ncols=columns, fontsize=7)
        with missing_glyphs_noted():
            figure.savefig(path)


def _draw_panels(figure: "Figure", study: Study, rows: list[Row], across: int) -> None:
    styles, down = _styles(study, rows), math.ceil(len(study.panels) / across)
    for index, column in enumerate(study.panels, 1):
        axes = figure.add_subplot(down, across, index)
        axes.set_ylabel(LABELS[column])
        axes.grid(alpha=0.25)
        if column == "objective":
            _draw_descents(axes, rows)
        else:
            _draw_lines(axes, study, rows, column, styles)
            _scale(axes, study, column)


def _add_legend(figure: "Figure", rows: list[Row], **options: Any) -> None:
    lines = (line for axes in figure.axes if axes.get_legend() is None for line in axes.lines)
    entries = {str(line.get_label()): line for line in lines}
    labels = [label for label in entries if not label.startswith("_")]
    labels.sort(key=lambda label: label.startswith(("paper", "Cramér")))
    if any(row["input"] == "X" for row in rows):
        options |= {"title": "filled: from the chains alone\nopen: needs every element"}
    options |= {"frameon": False, "alignment": "left", "title_fontsize": options["fontsize"]}
    figure.legend([entries[label] for label in labels], labels, **options)


def _label(rows: list[Row], name: str) -> str:
    """A line's name, which says so if it was given fewer looks than the scenario has."""
    fewer = [row["looks"] for row in rows if line_name(row) == name and row["has_fewer_looks"]]
    return plot_label(f"{name} ({counted(max(fewer), 'look')})" if fewer else name)


def _styles(study: Study, rows: list[Row]) -> dict[str, dict[str, Any]]:
    spare, styles = cycle(_SPARE_STYLES), {}
    dashes = dict(
        zip(study.variants, cycle(["-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1))]))
    )
    for method, own in groupby(rows, key=lambda row: row["method"]):
        colour, marker = _STYLES.get(method) or next(spare)
        for row in own:
            fill = "white" if row["input"] == "X" else colour
            styles[line_name(row)] = {
                "color": colour,
                "marker": marker,
                "markerfacecolor": fill,
                "linestyle": dashes[row["variant"]],
                "zorder": 3 if method == "clkl-ml" else 2,
            }
    return styles


def _draw_lines(
    axes: "Axes", study: Study, rows: list[Row], column: str, styles: dict[str, dict[str, Any]]
) -> None:
    for name, style in styles.items():
        line = [row for row in rows if line_name(row) == name]
        values = [_on_axis(row["value"], study) for row in line]
        if any(column in row for row in line):
            figures = [row.get(column, math.nan) for row in line]
            axes.plot(values, figures, label=_label(rows, name), **style)
        if any(_BOUNDS.get(column) in row and not row["has_fewer_looks"] for row in line):
            bound = [row.get(_BOUNDS[column], math.nan) for row in line]
            axes.plot(
                values,
                bound,
                "k-.",
                marker="_",  # A bound that holds at only one value would otherwise not show.
                linewidth=1.2,
                label="Cramér–Rao bound" + " (median)" * (column != "nmse_db"),
            )
        if len(published := study.published.get(column, {}).get(name, [])) == len(values):
            axes.plot(values, published, ":", color=style["color"], linewidth=1.3, zorder=1)
            axes.plot([], [], ":", color="gray", label="paper, in each one's colour")


def _on_axis(value: Any, study: Study) -> Any:
    """A number if all the study's values are, as a range of (2, 2) is; and else its name."""

    def number(value: Any) -> float | None:
        own = set(np.ravel(value).tolist()) if np.asarray(value).dtype.kind in "iuf" else ()
        return float(*own) if len(own) == 1 and math.isfinite(*own) else None

    is_named = None in map(number, study.values)
    return plot_label(getattr(value, "__name__", str(value))) if is_named else number(value)


def _draw_descents(axes: "Axes", rows: list[Row]) -> None:
    for row in rows:
        if fall := row.get("objective"):
            axes.plot(range(1, len(fall) + 1), fall, label=plot_label(str(row["value"])))
    axes.set_xlabel("iteration")
    axes.legend(frameon=False, fontsize=9, title=_AXES.get(name := rows[0]["parameter"], name))


def _scale(axes: "Axes", study: Study, column: str) -> None:
    values = [_on_axis(value, study) for value in study.values]
    axes.set_xlabel(plot_label(_AXES.get(study.parameter, study.parameter)))
    if all(isinstance(value, float) for value in values):
        if min(values) > 0 and max(values) >= 8 * min(values):
            axes.set_xscale("log")
            axes.xaxis.minorticks_off()
        axes.set_xticks(values, [f"{value:g}" for value in values])
    if column in _LOGARITHMIC and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
    if column.endswith("_rate"):
        axes.set_ylim(-0.03, 1.03)
