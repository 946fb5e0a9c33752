"""The sweep engine: it runs the points of any studies, and keeps each as it finishes."""

import itertools
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from nfrx.errors import InputError, unknown
from nfrx.outputs import writable
from nfrx.tools.studies.figures import LABELS, draw, draw_for_paper
from nfrx.tools.studies.keys import point_key
from nfrx.tools.studies.pools import run_all
from nfrx.tools.studies.results import Checkpoint, Row, make_row, table
from nfrx.tools.studies.scores import Scores, score_trials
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

    With `out`, each study also leaves NAME.csv, NAME.png and NAME.pdf there. A later call computes
    only the points and trials that are new, unless `force` has it do everything anew.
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
    wanted = sum(count for _, count, _ in work.points.values())
    if reused := wanted - sum(len(numbers) for _, numbers, _ in waiting.values()):
        logging.getLogger("nfrx").warning(
            f"reusing {done:,} of {total:,} points, and {reused:,} of {wanted:,} trials, from an "
            "earlier run; --force computes them anew"
        )
    progress(done, total)
    work.write_finished()
    counts = itertools.count(done + 1)

    def keep(key: str, scores: Scores) -> None:
        work.checkpoint.add(key, waiting[key][1].start, scores)
        progress(next(counts), total)
        work.write_finished()

    jobs = {
        key: (score_trials, point.scenario, point.method, numbers, seed, descent)
        for key, (point, numbers, descent) in waiting.items()
    }
    run_all(jobs, keep, workers, scheduler)
    return {study.name: work.rows(study) or [] for study in work.studies}


class _Work:
    """The points of some studies. One that several studies share runs once."""

    def __init__(
        self, studies: Sequence[Study], trials: int, seed: int, out: str | Path | None, force: bool
    ) -> None:
        self.studies, self._trials, self._seed = list(studies), trials, seed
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
                (point_key(point, seed, descent), point) for point in study.points()
            ]
            for key, point in self._keyed[study.name]:
                count = max(self._count(study), self.points[key][1] if key in self.points else 0)
                self.points[key] = point, count, descent

        self._folder = None if out is None else Path(out).expanduser()
        self._unwritten = [] if out is None else list(studies)
        try:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
            self.checkpoint = Checkpoint(self._folder, reuse=not force)
        except OSError as error:
            raise InputError(f"cannot use {out} as a folder: {error.strerror}") from None
        self._outdated: set[str] = set()
        for study in self._unwritten:
            csv, *figures = self._paths(study)
            text = csv.read_bytes() if csv.is_file() else b""
            grows = self.checkpoint.is_part_of(text, self._held(study))
            if not grows and self.checkpoint.is_outdated_by(text, study, self._count(study), seed):
                self._outdated.add(study.name)
            for path in (csv, *figures):
                writable(path, force or grows or study.name in self._outdated)

    def _held(self, study: Study) -> dict[str, int]:
        """The trials of each point in a study's table."""
        return {key: self._count(study) for key, _ in self._keyed[study.name]}

    def _count(self, study: Study) -> int:
        return min(self._trials, study.most_trials or self._trials)

    def unfinished(self) -> dict[str, tuple[Point, range, bool]]:
        """Each point that lacks trials, with their numbers."""
        return {
            key: (point, numbers, descent)
            for key, (point, count, descent) in self.points.items()
            if (numbers := range(self.checkpoint.trials(key), count))
        }

    def rows(self, study: Study) -> list[Row] | None:
        """None until all of its points have finished."""
        count, keyed = self._count(study), self._keyed[study.name]
        if any(self.checkpoint.trials(key) < count for key, _ in keyed):
            return None
        return [make_row(study, point, count, self.checkpoint.scores[key]) for key, point in keyed]

    def write_finished(self) -> None:
        for study in list(self._unwritten):
            if (rows := self.rows(study)) is not None:
                (csv, png, pdf), text = self._paths(study), table(rows).encode()
                if study.name in self._outdated:
                    self._set_aside(study)
                self.checkpoint.add_table(text, self._held(study), self._seed)
                csv.write_bytes(text)
                draw(study, rows, png)
                draw_for_paper(study, rows, pdf)
                self._unwritten.remove(study)

    def _set_aside(self, study: Study) -> None:
        """Its table and figures came from other code, files or settings, and are kept."""
        paths = self._paths(study)
        copies = (
            [path.with_suffix(f".{n}{path.suffix}") for path in paths] for n in itertools.count(1)
        )
        aside = next(each for each in copies if not any(map(Path.exists, each)))
        for path, copy in zip(paths, aside, strict=True):
            with suppress(FileNotFoundError):
                path.rename(copy)
        logging.getLogger("nfrx").warning(
            f"what lies behind {paths[0]} has changed; the earlier table is now {aside[0].name}"
        )

    def _paths(self, study: Study) -> list[Path]:
        base = (self._folder or Path()) / study.name
        return [Path(f"{base}.{suffix}") for suffix in ("csv", "png", "pdf")]
