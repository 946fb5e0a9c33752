"""The words and figures that the terminal and the browser share."""

import math
from typing import Any, NamedTuple

from nfrx.text import counted, listed

Summary = dict[str, Any]

SPARE_SHARE = 0.2  # of its time that a source idles, in a run with time to spare
SILENCE_S = 3.0  # a run publishes ten times a second, whether or not it has slots
_DOUBTS = {
    "misfit": "the paths fail on unseen data, or would fit any gains. Check array.spacing_m and "
    "source.channels, or give array.calibration",
    "ambiguous": "another place fits as well. Narrow region.angle_deg, or fit more looks with "
    "accumulator.window",
    "at_region_edge": "the source is probably beyond the region. Widen region.angle_deg or "
    "region.range_m",
    "few_looks": "the looks hold too few numbers for these paths. Raise accumulator.window or "
    "combiner.rf_chains",
    "dc_offset": "a constant may pass for a path. Set source.remove_dc=true",
    "wide_band": "the band is too wide for this method. Set estimator.method=clkl-ml",
    "tone_pattern": "each path repeats at other delays. Set source.pilot_symbols or source.tones",
    "silent_user": "this user was not heard. Check its users.NAME.first_subcarrier and srs_id",
    "swapped_iq": "the echoes come first, so the angles may be mirrored. Set source.swap_iq",
    "gated_tones": "the noise lies at a few delays. Keep fewer tones with source.tones",
    "no_squint": "the channels have no beam squint. Keep a narrow band with source.tones",
    "polarisations": "each place has several elements. Keep one with source.channels",
    "silent_elements": "an element gave only zeros. Keep the others with source.channels",
    "steady_level": "a gain control hides the beams of source.weights. Turn it off",
    "stale_weights": "each slot fits its neighbour's weights. Roll source.weights by one",
}


class Measure(NamedTuple):
    name: str
    key: str  # of its mean, in a summary
    meaning: str
    series: str = "level_db"  # of an update


def measure(summary: Summary) -> Measure:
    """The figure that is shown for a run."""
    if summary["reference"] == "truth":
        return Measure("NMSE", "nmse_db_mean", "NMSE is against the noise-free channel")
    if summary["reference"] == "capture":
        meaning = "NMSE is against the capture, which holds noise: it cannot fall far below −SNR"
        return Measure("NMSE", "nmse_db_mean", meaning)
    means = summary["estimators"].values()
    if means and all(each.get("expected_nmse_db_mean") is not None for each in means):
        meaning = (
            "only the chains were captured, so this is the NMSE that the receiver expects, against "
            "the noise-free channel"
        )
        return Measure("expected NMSE", "expected_nmse_db_mean", meaning, "expected_db")
    if summary.get("holdout_db") is not None:
        meaning = (
            "only the chains were captured, so this is the error in predicting one that the fit "
            "had not seen"
        )
        return Measure("holdout", "holdout_db", meaning, "holdout_db")
    meaning = (
        "only the chains were captured, so there is no NMSE; this is Y's residual, which flatters"
    )
    return Measure("residual", "residual_db_mean", meaning)


def whose(report: Summary) -> str:
    """As in "pilot-ml", or with users "user a"."""
    return f"user {report['user']}" if report.get("user") else str(report["estimator"])


def rate(figures: Summary, suffix: str = "") -> str:
    """As in ", 6.1 of 6.3 bit/s/Hz": a precoder's, and that with the true channels."""
    own, ideal = (figures.get(f"{key}{suffix}") for key in ("rate_bps_hz", "ideal_rate_bps_hz"))
    return "" if own is None or ideal is None else f", {own:.2f} of {ideal:.2f} bit/s/Hz"


def position(report: Summary) -> str:
    """As in ", at (1.20, 3.41) m"."""
    if not (fix := report.get("position")):
        return ""
    place = ", ".join(f"{x:.2f}" for x in fix["place_m"])
    return f", at ({place}) m" + " but out of sight" * (not fix["in_sight"])


def mean_db(means: Summary, key: str) -> str:
    return "none" if means.get(key) is None else f"{means[key]:.2f} dB"


def flow(summary: Summary, recent: Summary | None = None) -> str:
    """As in "5,000 slots, 0 dropped, 3,100 slots/s, latency 4.1 ms", now or over the run."""
    parts = [counted(summary["slots"], "slot"), f"{summary['dropped']:,} dropped"]
    if summary.get("lost"):
        parts[-1] += f" ({summary['lost']:,} lost on the way)"
    rate, latency_s = rate_and_latency(summary, recent)
    if rate is not None:
        parts.append(f"{rate:,.{0 if rate >= 10 else 2}f} slots/s")
    if latency_s:
        parts.append(f"latency {latency_s * 1e3:,.1f} ms")
    return ", ".join(parts)


def rate_and_latency(summary: Summary, recent: Summary | None) -> tuple[float | None, float | None]:
    if recent is not None:
        return recent["slots_per_s"], recent["latency_s"]
    if "slots_per_s" not in summary:
        return None, None
    return summary["slots_per_s"], summary.get("latency_s_median")


def problems(summary: Summary) -> str:
    counts = summary.get("warnings", {})
    return ", ".join(f"{cause.replace('_', ' ')}: {count:,}" for cause, count in counts.items())


def hardware(summary: Summary) -> list[str]:
    """What has been learnt of the array, if it is not as calibrated."""
    lines = []
    if faulty := summary.get("faulty_elements"):
        lines.append(f"faulty: {listed('element', faulty, most=32)}")
    if errors := summary.get("learnt_gains"):
        lines.append(
            f"the gains are off by {errors['gain_error_db']:.1f} dB and "
            f"{errors['phase_error_deg']:.0f}°, and are learnt; angles need a beacon (nfrx "
            f"calibrate) to be surer than ±{errors['angle_floor_deg']:.2g}°"
        )
    return lines


def advice(key: str) -> str:
    return _DOUBTS.get(key, "the manual's page on troubleshooting explains it")


def doubt(key: str) -> str:
    return f"{key}: {_DOUBTS[key]}" if key in _DOUBTS else key


def change(settings: dict[str, Any]) -> str:
    """As in "source.snr_db=0"."""
    return ", ".join(f"{name}={typed(value)}" for name, value in settings.items())


def typed(value: Any) -> str:
    """A setting's value, as it would be given to --set."""
    if isinstance(value, list) and all(isinstance(bound, int | float) for bound in value):
        return f"[{', '.join(f'{bound:.4g}' for bound in value)}]"
    return f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)


def duration(seconds: float) -> str:
    """To three figures, in the unit that suits it."""
    for scale, unit in ((1e6, "µs"), (1e3, "ms")):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:,.2f} s"


def block_times_us(summary: Summary) -> dict[str, float]:
    """Each block's compute time for one slot."""
    blocks = summary.get("blocks", {})
    return {name: 1e6 * t["compute_s"] / t["slots"] for name, t in blocks.items() if t["slots"]}


def bottleneck(summary: Summary) -> str | None:
    """The slowest block, unless the source is mostly waiting for its next slot to be due."""
    times_us, rate = block_times_us(summary), summary.get("slots_per_s")
    source = next(iter(summary.get("blocks", {}).values()), None)
    if not (times_us and rate and source):
        return None
    if source["input_wait_s"] * rate > SPARE_SHARE * summary["slots"]:
        return None
    return max(times_us, key=times_us.__getitem__)


def slot_line(report: Summary) -> str:
    """As in "slot 17: 3 paths and 1 weak, from 8 looks"."""
    weak, looks = len(report.get("weak_paths", ())), report.get("looks", 1)
    paths = counted(len(report["paths"]), "path") if report["paths"] else "no path"
    paths += f" and {weak} weak" * bool(weak)
    return f"slot {report['slot']:,}: {paths}, from {counted(looks, 'look')}{position(report)}"


def path_table(report: Summary, most: int) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row for each of the strongest paths, by angle. Weak ones come last."""
    named = [
        (f"#{path['id']}" if "id" in path else str(n), path)
        for n, path in enumerate(report["paths"], 1)
    ]
    named += [("weak", path) for path in report.get("weak_paths", ())]
    if not named:
        return [], []
    least = sorted((path["power"] for _, path in named), reverse=True)[:most][-1]
    shown = [(name, path) for name, path in named if path["power"] >= least][:most]
    first, truth = named[0][1], report.get("true_paths")
    angles = ["angle"] if first.get("azimuth_deg") is None else ["azimuth", "elevation"]
    has_delay = first.get("delay_s") is not None
    has_doppler, rows = any(path.get("doppler_hz") for _, path in shown), []
    for name, path in shown:
        cells = [
            name,
            *(f"{_with_bar(path, f'{a}_deg', f'{a}_std_deg', 2)}°" for a in angles),
            _range(path),
        ]
        if has_delay:
            cells.append(f"{_with_bar(path, 'delay_s', 'delay_std_s', 1, 1e9)} ns")
        if has_doppler:
            cells.append("" if path.get("doppler_hz") is None else f"{path['doppler_hz']:+.1f} Hz")
        cells.append(f"{10 * math.log10(path['power']):.1f} dB" if path["power"] else "none")
        rows.append([*cells, _nearest(path, truth, angles)] if truth else cells)
    if len(named) > len(shown):
        rows.append([f"and {len(named) - len(shown)} weaker"])
    headings = [
        "path",
        *angles,
        "range",
        *["delay"] * has_delay,
        *["Doppler"] * has_doppler,
        "power",
    ]
    return headings + ["nearest true path"] * bool(truth), rows


def _nearest(path: Summary, truth: list[Summary], angles: list[str]) -> str:
    keys = [f"{angle}_deg" for angle in angles]
    nearest = min(truth, key=lambda true: _distance(path, true, keys))
    return ", ".join([*(f"{nearest.get(key, 0):.2f}°" for key in keys), _range(nearest)])


def _distance(path: Summary, true: Summary, angles: list[str]) -> float:
    """In the path's own error bars. One figure that is far off does not outweigh the others."""
    total = 0.0
    for key in (*angles, "range_m", "delay_s"):
        name, _, unit = key.rpartition("_")
        bar = path.get(f"{name}_std_{unit}") or (key in angles)
        if bar and path.get(key) is not None and true.get(key) is not None:
            total += math.log(math.hypot(1, (path[key] - true[key]) / bar))
    return total


def _range(path: Summary) -> str:
    if path["range_m"] is None:
        return "far field"
    if (deviation := path.get("range_std_m", 0)) is None or deviation > path["range_m"]:
        return f"{path['range_m']:,.{int(path['range_m'] < 10)}f} m, unbounded"
    decimals = max(2 - math.floor(math.log10(path["range_m"])), 0)
    return f"{_with_bar(path, 'range_m', 'range_std_m', decimals)} m"


def _with_bar(path: Summary, key: str, of_bar: str, decimals: int, scale: float = 1.0) -> str:
    """A value and its deviation, both with so many decimals, or more if the bar needs them."""
    value, deviation = path[key] * scale, path.get(of_bar, 0)
    if deviation is None or (key.endswith("deg") and deviation > 180):
        return f"{value:.{decimals}f} ± ∞"
    if not deviation:
        return f"{value:.{decimals}f}"
    decimals = min(max(decimals, -math.floor(math.log10(deviation * scale))), decimals + 3)
    return f"{value:.{decimals}f} ± {deviation * scale:.{decimals}f}"
