"""A sweep's progress: a bar in a terminal, and a line for each tenth elsewhere."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn


@contextmanager
def progress_on(console: Console) -> Iterator[Callable[[int, int], None]]:
    """A callback for (points done, points in all)."""
    if console.is_terminal:
        with Progress(
            "points", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=console
        ) as bar:
            task = bar.add_task("", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    told: set[int] = set()

    def line(done: int, total: int) -> None:
        if (tenth := 10 * done // total) not in told:
            told.add(tenth)
            console.print(f"{done} of {total} points")

    yield line
