"""The sweep engine: it runs the points of any studies, and keeps each as it finishes."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from pathlib import Path
from typing import Any

from nfrx.errors import InputError, RunError, unknown
from nfrx.outputs import writable
from nfrx.tools.studies.figures import LABELS, draw
from nfrx.tools.studies.pools import cluster_pool, local_pool
from nfrx.tools.studies.results import Checkpoint, Row, make_row, point_key, table
from nfrx.tools.studies.scores import score_point
from nfrx.tools.studies.study import Point, Study


def sweep(
    studies: Study | Sequence[Study],
    trials: int = 400,
    out: str | Path | None = None,
    *,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, list[Row]]:
    """The rows of each study, by its name. They do not depend on the workers, runtimes aside.

    With `out`, each study also leaves NAME.csv and NAME.png there, and a second call resumes,
    unless `force` has it compute and write everything anew.
    """
    if trials < 1 or seed < 0:
        raise InputError("a sweep needs at least one trial, and a seed from 0 up")
    if workers and scheduler:
        raise InputError(
            "a cluster brings its own workers; give --workers or --scheduler, not both"
        )
    work = _Work([studies] if isinstance(studies, Study) else studies, trials, seed, out, force)
    waiting = work.unfinished()
    done, total = len(work.points) - len(waiting), len(work.points)
    if done:
        text = (
            f"reusing {done:,} of {total:,} points from an earlier run; --force computes them anew"
        )
        logging.getLogger("nfrx").warning(text)
    progress(done, total)
    work.write_finished()
    if waiting:
        with cluster_pool(scheduler) if scheduler else local_pool(workers) as (pool, check):
            futures = {
                pool.submit(score_point, point.scenario, point.method, count, seed, descent): key
                for key, (point, count, descent) in waiting.items()
            }
            for count, future in enumerate(_as_completed(futures, check), done + 1):
                try:
                    work.checkpoint.add(futures[future], future.result())
                except (BrokenExecutor, CancelledError):
                    raise RunError(
                        "a worker was lost; the same command resumes the sweep"
                    ) from None
                progress(count, total)
                work.write_finished()
    return {study.name: work.rows(study) or [] for study in work.studies}


def _as_completed(
    futures: Iterable[Future[Any]], check: Callable[[], None]
) -> Iterator[Future[Any]]:
    """While none finishes, `check` the workers once a second."""
    waiting = set(futures)
    while waiting:
        done, waiting = wait(waiting, 1, FIRST_COMPLETED)
        yield from done
        if not done:
            check()


class _Work:
    """The points of some studies. One that several studies share runs once."""

    def __init__(
        self, studies: Sequence[Study], trials: int, seed: int, out: str | Path | None, force: bool
    ) -> None:
        self.studies, self._trials = list(studies), trials
        self.points: dict[str, tuple[Point, int, bool]] = {}
        self._keyed: dict[str, list[tuple[str, Point]]] = {}
        for study in studies:
            if study.name in self._keyed:
                raise InputError(f"two studies are named {study.name}; give each its own name")
            for panel in study.panels:
                if panel not in LABELS:
                    raise unknown("panel", panel, LABELS)
            descent = "objective" in study.panels
            self._keyed[study.name] = [
                (point_key(point, self._count(study), seed, descent), point)
                for point in study.points()
            ]
            self.points |= {
                key: (point, self._count(study), descent) for key, point in self._keyed[study.name]
            }

        self._folder = None if out is None else Path(out).expanduser()
        self._unwritten = [] if out is None else list(studies)
        try:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
            self.checkpoint = Checkpoint(self._folder, reuse=not force)
        except OSError as error:
            raise InputError(f"cannot use {out} as a folder: {error.strerror}") from None
        for study in self._unwritten:
            csv, png = self._paths(study)
            rows = self.rows(study)
            same = rows is not None and csv.is_file() and csv.read_bytes() == table(rows).encode()
            for path in (csv, png):
                writable(path, force or same)

    def _count(self, study: Study) -> int:
        return min(self._trials, study.most_trials or self._trials)

    def unfinished(self) -> dict[str, tuple[Point, int, bool]]:
        return {key: job for key, job in self.points.items() if key not in self.checkpoint.figures}

    def rows(self, study: Study) -> list[Row] | None:
        """None until all of its points have finished."""
        figures, keyed = self.checkpoint.figures, self._keyed[study.name]
        if any(key not in figures for key, _ in keyed):
            return None
        return [make_row(study, point, self._count(study), figures[key]) for key, point in keyed]

    def write_finished(self) -> None:
        for study in list(self._unwritten):
            if (rows := self.rows(study)) is not None:
                csv, png = self._paths(study)
                csv.write_bytes(table(rows).encode())
                draw(study, rows, png)
                self._unwritten.remove(study)

    def _paths(self, study: Study) -> tuple[Path, Path]:
        base = (self._folder or Path()) / study.name
        return Path(f"{base}.csv"), Path(f"{base}.png")
