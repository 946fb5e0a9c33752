"""The studies that `nfrx reproduce` runs."""

import tomllib
from dataclasses import replace
from pathlib import Path

from nfrx.tools.studies.study import TRUTH, Measurement, Method, Scenario, Study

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
        ("clkl-ml", LMMSE, TRUTH),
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

STUDIES = {
    study.name: replace(study, published=_PUBLISHED.get(study.name, {}))
    for study in _OF_THE_PAPER + _BEYOND_IT
}


def measured_study(measurement: Measurement) -> Study:
    """One source in a real capture, with its count given and with it unknown."""
    counting = Method("clkl-ml auto", "clkl-ml", {"model_error_db": -10}, count_paths=True)
    return Study(
        "measured",
        "chains",
        (4, 8, 12, 16),
        ("clkl-ml", counting, "clkl", "p-somp"),
        Scenario(paths=1, measurement=measurement),
        panels=("nmse_median_db", "within_1_deg_rate", "range_median_percent", "runtime_s"),
        title="One source in a measured capture",
    )
