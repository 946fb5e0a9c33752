"""The studies that `nfrx reproduce` runs."""

import tomllib
from dataclasses import replace
from pathlib import Path

from nfrx.tools.studies.study import TRUTH, Measurement, Method, Scenario, Study
from nfrx.tools.studies.terahertz import FAR_PANELS, AllAtOnce

_PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))

SNRS_DB = range(-15, 26, 5)
EVERY = ("clkl-ml", "clkl", "p-somp", "dl-omp", "music-tri", "dfrft-nomp", "bf-somp", TRUTH)
ERRORS = ("nmse_db", "nmse_full_db", "angle_rmse_deg", "range_rmse_m")
MEDIANS = ("angle_median_deg", "range_median_m")
MOVING = Scenario(drift_deg=0.02)
LMMSE = Method("clkl-ml, LMMSE", "clkl-ml", reconstruction="lmmse")
LOOP = replace(LMMSE, name="closed loop", track=True, combiner="steered")

_OF_THE_PAPER = [
    Study(
        "snr", "snr_db", SNRS_DB, EVERY, panels=(*ERRORS, *MEDIANS), title="Accuracy against SNR"
    ),
    Study("rf-chains", "chains", (4, 8, 12, 16), EVERY, title="More RF chains"),
    Study("snapshots", "snapshots", (16, 32, 64, 128), EVERY, title="More snapshots"),
    Study(
        "near-far",
        "far_rayleigh",
        (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5),
        EVERY,
        panels=ERRORS,
        title="From the near field to the far field",
    ),
    Study(
        "runtime",
        "elements",
        (32, 64, 128, 256),
        EVERY,
        panels=("runtime_s", "nmse_db"),
        title="Larger arrays",
    ),
    Study(
        "fresnel",
        "snr_db",
        SNRS_DB,
        EVERY,
        variants={"exact": {}, "fresnel": {"model": "fresnel"}},
        title="Spherical waves, and Fresnel chirps, as the truth",
    ),
    Study(
        "pilots",
        "snr_db",
        SNRS_DB,
        EVERY,
        variants={"gaussian": {}, "qpsk": {"pilots": "qpsk"}},
        title="Gaussian and QPSK pilots",
    ),
    Study(
        "paths",
        "paths",
        range(1, 6),
        (*EVERY, Method("bf-somp auto", "bf-somp", count_paths=True)),
        panels=ERRORS,
        title="More paths",
    ),
    Study(
        "convergence",
        "snr_db",
        (-10, 0, 10, 20),
        ("clkl-ml", "clkl", TRUTH),
        panels=("objective", "iterations", "converged_rate", "nmse_db"),
        title="Convergence of clkl's power loop",
    ),
    Study(
        "ablation",
        "snr_db",
        (-5, 5, 15),
        (
            "clkl-ml",
            "clkl",
            Method("clkl without frozen noise", "clkl", {"frozen_noise": False}),
            Method("clkl without multi-start", "clkl", {"multi_start": False}),
            Method("clkl without scan", "clkl", {"scan": False}),
            Method("clkl without warm start", "clkl", {"warm_start": False}),
            TRUTH,
        ),
        panels=("nmse_db", "angle_rmse_deg", "range_rmse_m"),
        title="clkl with one part taken out",
    ),
]

_BEYOND_IT = [
    Study(
        "path-count",
        "snr_db",
        range(-15, 21, 5),
        [replace(LMMSE, name="clkl-ml auto, LMMSE", count_paths=True)],
        variants={
            "three equal paths": {},
            "paths 0, 10 and 20 dB down": {"path_power_db": (0, -10, -20)},
            "noise only": {"paths": 0},
        },
        panels=("nmse_db", "count_right_rate"),
        title="An unknown number of paths",
    ),
    Study(
        "coherent",
        "snr_db",
        range(0, 31, 5),
        ("clkl-ml", LMMSE, Method(TRUTH, reconstruction="lmmse")),
        variants={"coherent": {"correlation": 1.0}, "uncorrelated": {}},
        panels=("nmse_db", "runtime_s"),
        title="Three fully coherent echoes",
    ),
    Study(
        "error-bars",
        "snr_db",
        range(0, 31, 5),
        ["clkl-ml"],
        panels=("within_2_std_rate", "angle_median_deg"),
        title="Are the error bars right?",
    ),
    Study(
        "tracking",
        "snr_db",
        (0, 10, 20),
        (
            Method("clkl-ml", combiner="fixed"),
            Method("clkl-ml, tracked", "clkl-ml", track=True, combiner="fixed"),
        ),
        MOVING,
        panels=("runtime_s", "nmse_db"),
        title="Tracking behind a fixed combiner",
    ),
    Study(
        "closed-loop",
        "snr_db",
        (-10, 0, 10, 20),
        (
            replace(LOOP, name="random combiner", combiner="random"),
            LOOP,
            replace(LOOP, name="closed loop, 4-bit phases", phase_bits=4),
            Method("64 chains, true geometry", TRUTH, reconstruction="lmmse", combiner="none"),
        ),
        MOVING,
        title="A combiner steered at moving paths, with LMMSE",
    ),
    Study(
        "births",
        "snr_db",
        (0, 10, 20),
        [replace(LOOP, count_paths=True)],
        replace(MOVING, birth=True),
        panels=("found_rate", "found_after_slots"),
        title="A new path in the closed loop",
    ),
]

AS_MEASURED = Method(
    "clkl-ml, as for a capture",
    "clkl-ml",
    {"model_error_db": -10},
    "lmmse",
    count_paths=True,
    settings={"accumulator.window": "auto"},
)
TRUE_LMMSE = Method("true geometry, LMMSE", TRUTH, reconstruction="lmmse")
PILOT = Method("pilot-ml", count_paths=True)
WINDOWED = replace(PILOT, settings={"accumulator.window": "auto"})
ANYWHERE = Scenario(angle_deg=(15, 165), whole_view=True)

_OF_FRONT_ENDS = [
    Study(
        "echoes",
        "looks",
        (1, 2, 4, 9),
        [AS_MEASURED],
        replace(ANYWHERE, correlation=1),
        title="Three echoes anywhere, as looks add up",
        most_trials=100,
    ),
    Study(
        "looks",
        "snr_db",
        (0, 10),
        (LMMSE, TRUE_LMMSE),
        variants={
            "4 chains × 8 looks": {"chains": 4, "looks": 8},
            "2 × 32": {"chains": 2, "looks": 32},
            "1 × 64": {"chains": 1, "looks": 64},
            "ten paths, 8 × 16": {"paths": 10, "looks": 16},
        },
        panels=("nmse_db", "within_half_deg_rate"),
        title="Few chains, and many looks",
        most_trials=100,
    ),
    Study(
        "arrays",
        "snr_db",
        (10, 20),
        (LMMSE, TRUE_LMMSE),
        variants={
            "8 × 8, 8 chains": {"shape": (8, 8)},
            "16 × 16, 16 chains": {"shape": (16, 16), "chains": 16},
            "a circle of 5, one path": {"elements": 5, "radius_m": 0.0045, "chains": 5, "paths": 1},
        },
        panels=("nmse_db", "within_half_deg_rate"),
        title="Panels and a circle",
    ),
    Study(
        "tones",
        "snr_db",
        (0, 10, 20),
        (PILOT, TRUTH),
        replace(ANYWHERE, tones=64),
        variants={"three echoes": {}, "noise only": {"paths": 0}},
        panels=("nmse_db", "count_right_rate"),
        title="Known pilots on 64 tones, in one look",
        most_trials=200,
    ),
    Study(
        "wide",
        "band_share",
        (0.01, 0.03, 0.1),
        (LMMSE, TRUE_LMMSE),
        Scenario(snr_db=20),
        title="A wide band with no pilots, at 20 dB",
        most_trials=100,
    ),
    Study(
        "speed",
        "speed_m_s",
        (0, 1.5, 5, 10, 15, 30),
        (
            WINDOWED,
            replace(PILOT, name="pilot-ml, a window of one slot", estimator="pilot-ml"),
            Method("wiener", TRUTH, reconstruction="wiener"),
            Method(TRUTH, settings=WINDOWED.settings),
        ),
        title="A user who moves through a room, with a slot every 0.5 ms",
        most_trials=20,
    ),
    Study(
        "phase-error",
        "phase_error_deg",
        (0, 2, 5, 10, 20, 30),
        (
            replace(WINDOWED, name="gains learnt", options={"gains": "learn"}),
            replace(WINDOWED, name="gains fixed"),
            replace(WINDOWED, name="gains known", calibrated=True),
        ),
        Scenario(speed_m_s=1.5),
        panels=("nmse_db", "runtime_s"),
        title="A user who walks, behind elements with phase errors",
        most_trials=20,
    ),
    Study(
        "benchmark",
        "benchmark_range_m",
        (3, 10, 30, 90),
        (PILOT, Method("p-somp", settings={"estimator.paths": 12}), TRUTH),
        Scenario(elements=256, paths=6, benchmark_range_m=10),
        variants={f"{snr_db} dB": {"snr_db": snr_db} for snr_db in (0, 10, 20)},
        panels=("nmse_of_mean_db",),
        title="Cui and Dai's benchmark",
        most_trials=60,
    ),
    Study(
        "far-subarrays",
        "snr_db",
        (0, 10, 20),
        [Method("pilot-ml", AllAtOnce)],
        FAR_PANELS,
        panels=("nmse_of_mean_db",),
        title="Four panels of 16 × 16, far apart, at 300 GHz",
        most_trials=20,
    ),
]

# With eight looks, `ls` would invert a square random system, which is its worst case.
SOUNDED = Scenario(tones=16, looks=16)
FAIR = (
    PILOT,
    Method("p-somp", settings={"estimator.paths": 6}),  # its authors fit twice the true count
    "ls",
    TRUTH,
)
FOR_DATA = ("nmse_db", "beam_loss_db", "rate_bps_hz")

_FOR_REVIEWERS = [
    Study(name, parameter, values, FAIR, SOUNDED, panels=FOR_DATA, title=title, most_trials=100)
    for name, parameter, values, title in (
        ("distance", "range_m", (0.5, 1, 2, 5, 10, 20, 50), "All paths at one range"),
        ("pilot-length", "looks", (1, 2, 4, 8, 16, 32), "Longer pilots"),
        ("adc-bits", "combiner.adc_bits", (1, 2, 3, 4, 6), "ADCs of few bits"),
        ("partly-seen", "partly_seen", (0, 0.25, 0.5, 1), "Paths that part of the array sees"),
    )
]

STUDIES = {
    study.name: replace(study, published=_PUBLISHED.get(study.name, {}))
    for study in _OF_THE_PAPER + _BEYOND_IT + _OF_FRONT_ENDS + _FOR_REVIEWERS
}


def measured_study(measurement: Measurement) -> Study:
    """One source in a real capture, with its count given and with it unknown."""
    counting = Method("clkl-ml auto", "clkl-ml", {"model_error_db": -10}, count_paths=True)
    return Study(
        "measured",
        "chains",
        (4, 8, 12, 16),
        ("clkl-ml", counting, "clkl", "p-somp", AS_MEASURED),
        Scenario(paths=1, measurement=measurement),
        panels=("nmse_median_db", "within_1_deg_rate", "range_median_percent", "runtime_s"),
        title="One source in a measured capture",
    )


def traced_studies(files: list[Path]) -> list[Study]:
    """A ray tracer's channels as looks add up: one tone of unknown symbols, and pilots."""
    scenario = Scenario(whole_view=True)
    each = {file.stem: {"channels": str(file.resolve())} for file in files}
    free = replace(
        PILOT,
        name="pilot-ml, free phase and timing",
        estimator="pilot-ml",
        settings={"source.timing_jitter_s": 50e-9},
    )
    return [
        Study(
            "traced-symbols",
            "looks",
            (1, 4, 9),
            [AS_MEASURED],
            scenario,
            each,
            title="One tone of traced channels",
            most_trials=20,
        ),
        Study(
            "traced-pilots",
            "looks",
            (1, 2, 4),
            (PILOT, free),
            replace(scenario, tones=64),
            each,
            title="Traced channels with pilots",
            most_trials=20,
        ),
    ]
