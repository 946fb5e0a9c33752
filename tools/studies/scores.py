"""From the trials of one point to its row of figures."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nfrx.accuracy.bounds import crb, pilot_nmse_bound
from nfrx.accuracy.metrics import beam_gains, nmse_db, path_errors
from nfrx.estimators.paper.clkl import MAX_ITERATIONS, Clkl
from nfrx.fit import points_of
from nfrx.model.covariance import sample_covariance
from nfrx.numeric import energy, ratio_db
from nfrx.tools.studies.study import Method, Scenario
from nfrx.tools.studies.trials import Experiment, Outcome

Scores = dict[str, Any]  # a method's "input" and "looks", and its figures in the "trials"
FAILED_PAST_DEG, FAILED_PAST_SHARE = 15, 0.6  # the paper's tolerances
SEPARATED_BEAMWIDTHS = 2
FOUND_WITHIN_BEAMWIDTHS = 0.25
_MEDIANS = re.compile("median|crb|runtime")  # in the names of the columns that are medians


def score_trials(
    scenario: Scenario, method: Method, trials: range, seed: int, descent: bool
) -> Scores:
    """The figures of each of these trials. `descent` adds clkl's objective."""
    experiment, looks = Experiment(scenario, method), 1
    scored: list[dict[str, list[Any]]] = []
    with threadpool_limits(1):
        for outcomes in experiment.trials(seed, trials):
            figures = [figure for outcome in outcomes for figure in _of_slot(experiment, outcome)]
            figures += _of_birth(experiment, outcomes) if scenario.birth else []
            figures += _of_descent(experiment, outcomes[0]) if descent else []
            scored.append(own := defaultdict(list))
            for name, value in figures:
                own[name].append(np.asarray(value, float).tolist())
            looks = max(
                looks, len(outcomes[-1].looks), outcomes[-1].fit.looks * experiment.is_adaptive
            )
    return {"input": experiment.input, "looks": looks, "trials": [dict(own) for own in scored]}


def summarised(scores: Scores, trials: int, with_db_of_mean: bool) -> dict[str, Any]:
    """Means over the first so many trials, or medians where a column says so."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for trial in (scored := scores["trials"][:trials]):
        for name, values in trial.items():
            columns[name] += values
    row = {
        name: (np.median if _MEDIANS.search(name) else np.mean)(values, axis=0).tolist()
        for name, values in columns.items()
    }
    if with_db_of_mean and columns["nmse_db"]:
        row["nmse_of_mean_db"] = 10 * math.log10(np.mean(10 ** (np.array(columns["nmse_db"]) / 10)))
    if len(means_db := [fmean(trial["nmse_db"]) for trial in scored if "nmse_db" in trial]) > 1:
        row["nmse_db_stderr"] = float(np.std(means_db, ddof=1)) / math.sqrt(len(means_db))
    return row | {"input": scores["input"], "looks": scores["looks"]}


def _of_slot(experiment: Experiment, slot: Outcome) -> Iterator[tuple[str, float]]:
    array, scene, fit, x = experiment.array, slot.scene, slot.fit, slot.samples
    if experiment.estimator is not None:
        yield "runtime_s", slot.runtime_s
    if experiment.method.count_paths and not experiment.scenario.draw:
        yield "count_right_rate", len(fit.power) == len(scene.power)
    if not energy(slot.channel):
        return
    yield "nmse_db", (level_db := nmse_db(slot.estimate, slot.channel))
    yield from _of_beam(slot)
    scenario = experiment.scenario
    if scenario.measurement:
        yield "nmse_median_db", level_db
        yield from _of_strongest(slot)
        return
    if scenario.channels or scenario.draw or scenario.benchmark_range_m:
        return
    has_no_geometry = not len(fit.power) and not (fit.channel is fit.basis is None)
    if has_no_geometry or scene.doppler_per_slot is not None:
        return
    is_papers_model = array.is_line and not (scenario.tones or scenario.band_share)
    has_a_bound = is_papers_model and slot.noise_power and not scenario.correlation
    if is_papers_model and (experiment.estimator is None or experiment.input == "X"):
        steering = array.steering(fit.angle_deg, fit.range_m)
        yield "nmse_full_db", nmse_db(steering @ (np.linalg.pinv(steering, 1e-6) @ x), slot.channel)
    if experiment.estimator is not None:
        yield from _of_geometry(experiment, slot)
        if scene.delay_s is not None and not scenario.partly_seen:
            yield from _of_pilots(experiment, slot)
    elif has_a_bound and experiment.method.combiner != "none":
        bound = crb(array, slot.looks, *scene[:3], slot.noise_power or 0, x.shape[1])
        yield "crb_angle_deg", bound.angle_deg.mean()
        yield "crb_range_m", bound.range_m.mean()


def _of_beam(slot: Outcome) -> Iterator[tuple[str, float]]:
    """Of a beam that is matched to Ĥ in each column."""
    gains = beam_gains(slot.estimate, slot.channel)
    yield "beam_loss_db", -ratio_db(gains.sum(), energy(slot.channel))
    if slot.noise_power:
        yield "rate_bps_hz", np.log2(1 + gains / slot.noise_power).mean()


def _of_geometry(experiment: Experiment, slot: Outcome) -> Iterator[tuple[str, float]]:
    scene, errors = slot.scene, path_errors(slot.fit, slot.scene)
    angle_deg, range_m = np.abs(errors.angle_deg), np.abs(errors.range_m)
    astray = (angle_deg > FAILED_PAST_DEG) | (
        range_m > FAILED_PAST_SHARE * scene.range_m[errors.true]
    )
    yield "failure_rate", len(errors.true) < len(scene.power) or bool(astray.any())
    for within in np.append(angle_deg < 0.5, np.zeros(len(scene.power) - len(errors.true))):
        yield "within_half_deg_rate", float(within)
    if errors.true:
        yield "angle_rmse_deg", math.sqrt(np.mean(angle_deg**2))
        yield "range_rmse_m", math.sqrt(np.mean(range_m**2))
        yield "angle_median_deg", angle_deg.mean()
        yield "range_median_m", range_m.mean()
    if not experiment.array.is_line:
        return
    gaps = np.diff(np.sort(np.cos(np.radians(scene.angle_deg)))) / experiment.array.beamwidth
    if slot.fit.angle_std_deg is not None and (gaps > SEPARATED_BEAMWIDTHS).all():
        for inside in angle_deg < 2 * slot.fit.angle_std_deg[errors.fitted]:
            yield "within_2_std_rate", inside


def _of_pilots(experiment: Experiment, slot: Outcome) -> Iterator[tuple[str, float]]:
    array, scene, offset_hz = experiment.array, slot.scene, slot.offset_hz
    assert scene.delay_s is not None
    assert offset_hz is not None
    tones = np.sqrt(scene.power) * np.exp(
        -2j * np.pi * np.outer(array.carrier_hz + offset_hz, scene.delay_s)
    )
    bound = pilot_nmse_bound(
        array, slot.looks, points_of(scene), tones, offset_hz, slot.noise_power or 0
    )
    yield "bound_nmse_db", ratio_db(bound, 1)


def _of_strongest(slot: Outcome) -> Iterator[tuple[str, float]]:
    fit, scene = slot.fit, slot.scene
    if not len(fit.power):
        yield "within_1_deg_rate", 0
        return
    strongest = fit.power.argmax()
    yield "within_1_deg_rate", abs(fit.angle_deg[strongest] - scene.angle_deg[0]) < 1
    yield "range_median_percent", 100 * abs(fit.range_m[strongest] / scene.range_m[0] - 1)


def _of_birth(experiment: Experiment, slots: list[Outcome]) -> Iterator[tuple[str, float]]:
    """The newborn is found once every path, itself included, has its own fitted one nearby."""
    for delay, slot in enumerate(slots, 1):
        errors = path_errors(slot.fit, slot.scene)
        slope = np.sin(np.radians(slot.scene.angle_deg[errors.true]))
        apart = np.abs(np.radians(errors.angle_deg)) * slope / experiment.array.beamwidth
        if (apart < FOUND_WITHIN_BEAMWIDTHS).sum() == len(slot.scene.power):
            yield from (("found_rate", 1), ("found_after_slots", delay))
            return
    yield "found_rate", 0


def _of_descent(experiment: Experiment, slot: Outcome) -> Iterator[tuple[str, Any]]:
    if isinstance(experiment.estimator, Clkl):
        covariance = sample_covariance(slot.weights.conj().T @ slot.samples)
        history = experiment.estimator.objective_history(
            covariance, slot.weights, slot.samples.shape[1]
        )
        yield "iterations", len(history) - 1
        yield "converged_rate", len(history) - 1 < MAX_ITERATIONS
        fall = np.array(history[1:]) - history[1]
        yield "objective", np.pad(fall, (0, MAX_ITERATIONS - len(fall)), mode="edge")
