"""A run in a terminal: a live view where there is one, and plain lines where there is not."""

import math
import time
from collections import defaultdict, deque
from itertools import zip_longest
from typing import Any, Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nfrx.text import printable
from nfrx.tools.monitor import wording
from nfrx.tools.monitor.tally import SERIES, Update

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
        self._history: dict[tuple[int, str], deque[float]] = defaultdict(
            lambda: deque(maxlen=HISTORY_SLOTS)
        )
        self._shown_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            self._live.stop()

    def show(self, update: Update) -> None:
        for line in range(len(update.latest)):
            for series in SERIES:
                self._history[line, series].extend(
                    update.points(line, series)[1][-HISTORY_SLOTS:].tolist()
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
            self._say(wording.flow(update.summary, update.recent))
            self._shown_at += waited_s
        if update.over:
            self.__exit__()
            self._summarise(update.summary)

    def picture(self, update: Update) -> RenderableType:
        """Progress, each estimator's recent history, and the first one's paths."""
        summary, report = update.summary, update.latest[0]
        name, key, meaning, series = wording.measure(summary)
        history = [self._history[line, series] for line in range(len(update.latest))]
        top = Table.grid(padding=(0, 2))
        cells: list[RenderableType] = [_text(f"nfrx {update.scene['title']}", "bold")]
        if total := update.scene.get("total_slots"):
            done = summary["slots"] + summary["dropped"]
            cells += [
                ProgressBar(total, done, width=min(30, self._console.width // 3)),
                _text(f"{min(done / total, 1):.0%}"),
            ]
        top.add_row(*cells)

        levels = _table("", name, "mean", f"last {HISTORY_SLOTS} slots")
        seen = [level for levels in history for level in levels]
        low, high = math.floor(min(seen, default=0)), math.ceil(max(seen, default=0) + 1e-9)
        levels.columns[0].justify = levels.columns[3].justify = "left"
        names = max(len(latest["estimator"]) for latest in update.latest)
        width = max(self._console.width - names - max(len(name), 8) - 18, 8)
        levels.columns[3].header = f"{low} to {high} dB" + ", slot by slot" * (width > 28)
        for line, latest in enumerate(update.latest):
            bars = [_BARS[int((level - low) / (high - low) * 7.99)] for level in history[line]]
            levels.add_row(
                _text(latest["estimator"], "bold"),
                f"{history[line][-1]:.1f} dB" if history[line] else "",
                wording.mean_db(summary["estimators"][latest["estimator"]], key),
                _text("".join(bars[-width:]), "cyan"),
            )
        if update.over:
            return Group(top, "", levels, "", *_paths(report, self._console.width), "")
        notes = [_text(meaning, "dim"), _text(wording.problems(summary), "yellow")]
        notes[1:1] = map(_text, wording.hardware(summary))
        return Group(
            top,
            _text(wording.flow(summary, update.recent)),
            "",
            levels,
            "",
            *_paths(report, self._console.width),
            "",
            *notes,
        )

    def _summarise(self, summary: dict[str, Any]) -> None:
        name, key, meaning, _ = wording.measure(summary)
        self._say(f"done: {wording.flow(summary)}")
        for estimator, means in summary["estimators"].items():
            figures = wording.mean_db(means, key) + wording.rate(means, "_mean")
            self._say(f"{estimator}: mean {name} {figures}")
        if summary["estimators"]:
            self._say(meaning, "dim")
        for line in wording.hardware(summary):
            self._say(line)
        if problems := wording.problems(summary):
            self._say(f"warnings: {problems}", "yellow")

    def _say(self, line: str, style: str = "") -> None:
        self._console.print(_text(line, style), soft_wrap=True)


def _paths(report: dict[str, Any], width: int) -> list[RenderableType]:
    headings, rows = wording.path_table(report, PATHS_SHOWN)
    columns = zip_longest(headings, *rows, fillvalue="")
    if sum(max(map(len, cells)) + 2 for cells in columns) > width:
        headings, rows = wording.path_table(report | {"true_paths": None}, PATHS_SHOWN)
    table = _table(*headings)
    for column in table.columns:
        column.no_wrap, column.overflow = False, "fold"
    for row in rows:
        table.add_row(*map(_text, row))
    doubts = [_text(f"doubt: {wording.doubt(key)}", "yellow") for key in report.get("doubts", ())]
    return [
        _text(wording.slot_line(report) + "; ± is 1σ" * bool(rows), "dim"),
        *([table] if rows else []),
        *doubts,
    ]


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
