"""The page's panels of text. Users' text appears only here, and only escaped."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from nfrx.tools.monitor import wording
from nfrx.tools.monitor.pictures import channel_levels_db
from nfrx.tools.monitor.tally import Update

PATHS_SHOWN, CHAINS_LISTED, BLOCKS_LISTED, LEVEL_SPAN_DB = 12, 16, 10, 30
CHANGES_LISTED, FEWEST_SHOWN = 8, 4
_FIGURES = {"NMSE": "nmse_db", "expected": "expected_nmse_db", "holdout": "holdout_db"}
STYLE = """
.bk-clearfix { width: 100%; display: block !important; }
.bk-clearfix { font: 14px/1.4 system-ui, sans-serif; color: #1d2733; }
h1 { font-size: 22px; margin: 0; } h1 b { color: #1f77b4; } h1 small { font-size: 13px; }
h2 { font-size: 12px; letter-spacing: .05em; text-transform: uppercase; margin: 14px 0 6px; }
h2 span { text-transform: none; letter-spacing: 0; font-weight: normal; margin-left: 8px; }
h1 small, h2, th, .quiet, .tile { color: #5d6b7a; }
p { margin: 4px 0; } .warning { color: #9a5b00; }
.chip { display: inline-block; margin: 4px 4px 0 0; padding: 1px 10px; font-size: 13px; }
.chip { background: #edf1f5; border-radius: 10px; }
.tiles { display: flex; flex-wrap: wrap; gap: 6px 32px; margin: 12px 0 4px; }
.tile { font-size: 12px; } .tile b { display: block; font-size: 20px; color: #1d2733; }
.doubt { background: #fff4df; border-left: 3px solid #e0962b; padding: 4px 10px; }
.refusal { background: #fde8ea; border-left: 3px solid #d1495b; padding: 4px 10px; }
summary { color: #9a5b00; cursor: pointer; } details p { margin-left: 16px; color: #5d6b7a; }
.paths { font-size: 12px; } .paths td, .paths th { padding-right: 6px; }
@media (max-width: 600px) { .paths td, .paths th { white-space: normal; font-size: 11px; } }
@media (max-width: 600px) { .paths.true tr > :last-child:not(:first-child) { display: none; } }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; } table, b { font-variant-numeric: tabular-nums; }
td, th { padding: 3px 10px 3px 0; white-space: nowrap; text-align: right; }
td:first-child, th:first-child { text-align: left; }
th { font-weight: normal; font-size: 12px; border-bottom: 1px solid #d5dbe1; }
.bars td { padding-block: 1px; font-size: 13px; } .bars td:nth-child(3) { width: 60%; }
.bar { height: 10px; background: #9db4c8; min-width: 1px; border-radius: 2px; }
.bottleneck .bar { background: #d1495b; } .bottleneck { font-weight: bold; }
"""


def heading(title: str, remark: str = "") -> str:
    return f"<h2>{title}<span>{escape(remark)}</span></h2>"


def quiet(lines: list[str]) -> str:
    """Each as a sentence."""
    return "".join(f'<p class="quiet">{escape(line[0].upper() + line[1:])}.</p>' for line in lines)


def status(update: Update, colours: list[str], state: str, lately_db: list[float]) -> str:
    """What is being run, and how it is going. `lately_db` has each estimator's last few slots."""
    summary, (name, key, meaning, _) = update.summary, wording.measure(update.summary)
    rate, latency_s = wording.rate_and_latency(summary, update.recent)
    tiles = []
    each = zip(colours, summary["estimators"].items(), lately_db, strict=True)
    for colour, (estimator, means), now_db in each:
        whose, mean = f"{_key(colour)} {escape(estimator)}", wording.mean_db(means, key)
        rates = wording.rate(means, "_mean").replace(", ", "<br>")
        if update.over or math.isnan(now_db):
            tiles.append((mean, f"{whose}, mean {name}{rates}"))
        else:
            tiles.append((f"{now_db:.1f} dB", f"{whose}, {name} now; mean {mean}{rates}"))
    if state.startswith("silent"):
        rate = latency_s = None
    tiles.append((f"{summary['slots']:,}", f"slots, {summary['dropped']:,} dropped"))
    tiles += [] if rate is None else [(f"{rate:,.{0 if rate >= 10 else 1}f}", "slots/s")]
    tiles += [(wording.duration(latency_s), "latency")] if latency_s else []
    problems = wording.problems(summary) and f"Warnings: {wording.problems(summary)}."
    return (
        f"<h1><b>nfrx</b> {escape(update.scene['title'])} <small>{state}</small></h1>"
        + "".join(
            f'<span class="chip">{escape(text)}</span>' for text in update.scene.get("setup", ())
        )
        + '<div class="tiles">'
        + "".join(f'<div class="tile"><b>{figure}</b>{label}</div>' for figure, label in tiles)
        + f'</div><p class="quiet">{meaning if summary["estimators"] else "No report yet"}.'
        + f' <span class="warning">{escape(problems)}</span></p>'
    )


def warnings(summary: wording.Summary) -> str:
    """What each cause means. It has no counts, so that it stays open while they grow."""
    told = summary.get("explanations", {})
    return "".join(
        f"<details open><summary>{escape(cause.replace('_', ' '))}</summary>"
        f"<p>{escape(told.get(cause) or wording.advice(cause))}</p></details>"
        for cause in summary.get("warnings", ())
    )


def changes(made: Sequence[dict[str, Any]]) -> str:
    """The last few, each of which is a dotted line in the charts."""
    words = (f"slot {x['slot']:,}: {wording.change(x['settings'])}" for x in made[-CHANGES_LISTED:])
    chips = "".join(f'<span class="chip">{escape(text)}</span>' for text in words)
    return chips and f'<p class="quiet">Changes, at the dotted lines: {chips}</p>'


def paths(glimpse: dict[str, Any], colours: list[str], remark: str = "") -> str:
    """Each estimator's table of paths in one slot, with its doubts."""
    parts = [heading(f"Slot {glimpse['slot']:,}", "± is one standard deviation")]
    parts += [f'<p class="refusal">{escape(remark[0].upper() + remark[1:])}.</p>'] if remark else []
    for report, colour in zip(glimpse["reports"], colours, strict=False):
        figures = [(name, report.get(key)) for name, key in _FIGURES.items()]
        levels = "".join(f", {name} {level:.1f} dB" for name, level in figures if level is not None)
        line = wording.slot_line(report).partition(": ")[2] + levels + wording.rate(report)
        parts.append(f"<p>{_key(colour)} <b>{escape(wording.whose(report))}</b>: {line}</p>")
        parts += [
            f'<p class="doubt">{escape(wording.doubt(key))}</p>' for key in report.get("doubts", ())
        ]
        headings, rows = wording.path_table(report, max(PATHS_SHOWN // len(colours), FEWEST_SHOWN))
        if rows:
            cells = [_row(headings, "th"), *map(_row, rows)]
            kind = "paths true" if report.get("true_paths") else "paths"
            parts.append(
                f'<div class="scroll"><table class="{kind}">{"".join(cells)}</table></div>'
            )
    return "".join(parts)


def chains(glimpse: dict[str, Any]) -> str:
    if "arrays" not in glimpse:
        return ""
    noun, levels = channel_levels_db(glimpse["arrays"])
    top = max(levels)
    listed = sorted(sorted(range(len(levels)), key=levels.__getitem__)[:CHAINS_LISTED])
    rows = (
        _bar(
            f"{noun} {k}",
            f"{levels[k]:.1f} dB" if levels[k] > -math.inf else "silent",
            1 + (levels[k] - top) / LEVEL_SPAN_DB if top > -math.inf else 0,
        )
        for k in listed
    )
    remark = f"the weakest {CHAINS_LISTED} of {len(levels)}" * (len(levels) > CHAINS_LISTED)
    return f'{heading(f"Level of each {noun}", remark)}<table class="bars">{"".join(rows)}</table>'


def blocks(update: Update) -> str:
    times_us, slowest = wording.block_times_us(update.summary), wording.bottleneck(update.summary)
    if not times_us:
        return ""
    rows = (
        _bar(name, wording.duration(us * 1e-6), us / max(times_us.values()), name == slowest)
        for name, us in times_us.items()
        if us >= min(sorted(times_us.values())[-BLOCKS_LISTED:])
    )
    remark = "" if slowest else "there is time to spare"
    return f'{heading("Time for one slot", remark)}<table class="bars">{"".join(rows)}</table>'


def _key(colour: str) -> str:
    return f'<span style="color: {colour}">■</span>'


def _row(cells: list[str], tag: str = "td") -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _bar(name: str, figure: str, share: float, slowest: bool = False) -> str:
    word = "bottleneck" * slowest
    return (
        f'<tr class="{word}"><td>{escape(name)}</td><td>{figure}</td>'
        f'<td><div class="bar" style="width: {max(share, 0):.0%}"></div></td><td>{word}</td></tr>'
    )
