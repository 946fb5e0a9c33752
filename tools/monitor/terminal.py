"""A run in a terminal: a live view where there is one, and plain lines where there is not."""

import math
import time
from collections import defaultdict, deque
from typing import Any, Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nfrx.text import printable
from nfrx.tools.monitor import wording
from nfrx.tools.monitor.tally import Update

DRAW_EVERY_S, LINE_EVERY_S = 0.25, 5.0
HISTORY_SLOTS, PATHS_SHOWN = 48, 8
_BARS = "▁▂▃▄▅▆▇█"


class TerminalView:
    """Users' text is only ever put in a `Text`, so that it is never read as markup."""

    def __init__(self, console: Console, live: bool = True) -> None:
        self._console = console
        self._live = None
        if live and console.is_terminal and not console.is_dumb_terminal:
            self._live = Live(console=console, auto_refresh=False, redirect_stdout=False)
        self._history: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=HISTORY_SLOTS))
        self._shown_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            self._live.stop()

    def show(self, update: Update) -> None:
        for line in range(len(update.latest)):
            self._history[line].extend(
                update.level_db[update.line == line][-HISTORY_SLOTS:].tolist()
            )
        if not update.latest:  # the wait for the first report does not count
            self._shown_at = time.monotonic()
        waited_s = time.monotonic() - self._shown_at
        if self._live is not None and update.latest and (update.over or waited_s > DRAW_EVERY_S):
            self._live.start()
            self._live.update(self.picture(update), refresh=True)
            self._shown_at += waited_s
        elif (
            self._live is None and len(update.slots) and waited_s > LINE_EVERY_S and not update.over
        ):
            self._say(wording.flow(update.summary))
            self._shown_at += waited_s
        if update.over:
            self.__exit__()
            self._summarise(update.summary)

    def picture(self, update: Update) -> RenderableType:
        """Progress, each estimator's recent history, and the first one's paths."""
        summary, report = update.summary, update.latest[0]
        name, meaning = wording.measure(report["reference"])
        top = Table.grid(padding=(0, 2))
        cells: list[RenderableType] = [_text(f"nfrx {update.scene['title']}", "bold")]
        if total := update.scene.get("total_slots"):
            done = summary["slots"] + summary["dropped"]
            cells += [ProgressBar(total, done, width=30), _text(f"{min(done / total, 1):.0%}")]
        top.add_row(*cells)

        levels = _table("", name, "mean", f"last {HISTORY_SLOTS} slots")
        seen = [level for line in range(len(update.latest)) for level in self._history[line]]
        low, high = math.floor(min(seen, default=0)), math.ceil(max(seen, default=0) + 1e-9)
        levels.columns[0].justify = levels.columns[3].justify = "left"
        levels.columns[3].header = f"{low} to {high} dB, slot by slot"
        names = max(len(latest["estimator"]) for latest in update.latest)
        room = max(self._console.width - names - 26, 8)
        for line, latest in enumerate(update.latest):
            bars = [
                _BARS[int((level - low) / (high - low) * 7.99)] for level in self._history[line]
            ]
            levels.add_row(
                _text(latest["estimator"], "bold"),
                f"{wording.level_db(latest):.1f} dB",
                f"{wording.mean_db(summary['estimators'][latest['estimator']]):.2f} dB",
                _text("".join(bars[-room:]), "cyan"),
            )
        if update.over:
            return Group(top, "", levels, "", _paths(report), "")
        notes = [_text(meaning, "dim"), _text(wording.problems(summary), "yellow")]
        return Group(top, _text(wording.flow(summary)), "", levels, "", _paths(report), "", *notes)

    def _summarise(self, summary: dict[str, Any]) -> None:
        name, meaning = wording.measure(summary["reference"])
        self._say(f"done: {wording.flow(summary)}")
        for estimator, means in summary["estimators"].items():
            self._say(f"{estimator}: mean {name} {wording.mean_db(means):.2f} dB")
        if summary["estimators"]:
            self._say(meaning, "dim")
        if problems := wording.problems(summary):
            self._say(f"warnings: {problems}", "yellow")

    def _say(self, line: str, style: str = "") -> None:
        self._console.print(_text(line, style), soft_wrap=True)


def _paths(report: dict[str, Any]) -> RenderableType:
    paths, truth = report["paths"], report.get("true_paths")
    if not paths:
        return _text(f"no path in slot {report['slot']:,}")
    table = _table("path", "angle", "range", "power", *(["nearest true path"] if truth else []))
    for number, path in enumerate(paths[:PATHS_SHOWN], 1):
        angle = f"{path['angle_deg']:.2f}{_spread(path.get('angle_std_deg'))}°"
        power = f"{10 * math.log10(path['power']):.1f} dB" if path["power"] else "none"
        cells = [f"#{path['id']}" if "id" in path else str(number), angle, _range(path), power]
        if truth:
            nearest = min(truth, key=lambda true: abs(true["angle_deg"] - path["angle_deg"]))
            cells.append(f"{nearest['angle_deg']:.2f}°, {_range(nearest):>7}")
        table.add_row(*map(_text, cells))
    if len(paths) > PATHS_SHOWN:
        table.add_row(f"+{len(paths) - PATHS_SHOWN}")
    return table


def _range(path: dict[str, Any]) -> str:
    if path["range_m"] is None:
        return "far field"
    return f"{path['range_m']:.3g}{_spread(path.get('range_std_m'))} m"


def _spread(deviation: float | None) -> str:
    return "" if deviation is None else f" ± {float(f'{deviation:.2g}'):g}"


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
