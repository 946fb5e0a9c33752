"""What each of the estimator's rules is worth: the same trials, with it and without it."""

import csv
import io
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfrx.errors import InputError
from nfrx.numeric import Real
from nfrx.tools.studies.code import own_code
from nfrx.tools.studies.pools import Job, run_all
from nfrx.tools.studies.results import Checkpoint
from nfrx.tools.studies.rule_scores import Score, rules_met, score_without

Progress = Callable[[int, int], None]


class Worth(NamedTuple):
    """How much worse one scene gets without one rule."""

    rule: str
    scene: str
    loss: Score  # the mean over the trials; its `cpu_s` is a ratio, and the others are differences
    error: Score  # the standard error of each of those


def worth_of(
    rules: Sequence[str],
    scenes: Sequence[str],
    trials: int,
    seed: int,
    folder: Path,
    workers: int | None,
    progress: Progress,
) -> list[Worth]:
    """For each rule in each scene that meets it. The folder keeps the trials, so a run resumes."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        checkpoint = Checkpoint(folder, reuse=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from None
    draws = [(scene, trial, seed) for scene in scenes for trial in range(trials)]
    met = _results([(rules_met, *draw) for draw in draws], checkpoint, workers, lambda *_: None)
    tried = {draw: [None, *(r for r in rules if r in met[rules_met, *draw])] for draw in draws}
    jobs = [(score_without, rule, *draw) for draw in draws for rule in tried[draw]]
    scores = _results(jobs, checkpoint, workers, progress)

    def table(rule: str | None, scene: str) -> Real:
        """Trials × figures. A trial that never reads a rule is the same without it."""
        own = [(scene, trial, seed) for trial in range(trials)]
        return np.array(
            [scores[score_without, rule if rule in tried[d] else None, *d] for d in own]
        )

    return [
        _compared(rule, scene, table(None, scene), table(rule, scene))
        for rule in rules
        for scene in scenes
        if any(rule in tried[scene, trial, seed] for trial in range(trials))
    ]


def _compared(rule: str, scene: str, with_it: Real, without: Real) -> Worth:
    losses = without - with_it
    losses[:, -1] = without[:, -1] / with_it[:, -1]
    error = losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    return Worth(rule, scene, Score(*losses.mean(axis=0).tolist()), Score(*error.tolist()))


def _results(
    jobs: list[Job], checkpoint: Checkpoint, workers: int | None, progress: Progress
) -> dict[Job, Any]:
    """Run the jobs whose results the checkpoint lacks. A change to nfrx outdates them all."""
    keys = {job: f"{own_code()} {job[0].__name__} {job[1:]}" for job in jobs}
    waiting = {key: job for job, key in keys.items() if not checkpoint.trials(key)}
    counts = count(len(jobs) - len(waiting))
    progress(next(counts), len(jobs))

    def keep(key: str, result: Any) -> None:
        checkpoint.add(key, 0, {"trials": [result]})
        progress(next(counts), len(jobs))

    run_all(waiting, keep, workers)
    return {job: checkpoint.scores[key]["trials"][0] for job, key in keys.items()}


def surest_loss(worths: list[Worth], figure: str) -> Worth | None:
    """Of one rule's scenes, the one whose loss in this figure lies furthest past its error.

    There is none if no loss is past two standard errors.
    """
    index, nothing = Score._fields.index(figure), float(figure == "cpu_s")
    margins = [worth.loss[index] - 2 * worth.error[index] for worth in worths]
    return worths[int(np.argmax(margins))] if max(margins, default=0) > nothing else None


def as_csv(worths: list[Worth]) -> str:
    names = [name.replace("cpu_s", "cpu_ratio") for name in Score._fields]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["rule", "scene", *names, *(f"{name}_error" for name in names)])
    for rule, scene, loss, error in worths:
        writer.writerow([rule, scene, *(f"{value:.4g}" for value in (*loss, *error))])
    return text.getvalue()
