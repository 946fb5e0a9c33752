"""The words and figures that the terminal and the browser share."""

from typing import Any

from nfrx.text import counted

Summary = dict[str, Any]


def measure(reference: str | None) -> tuple[str, str]:
    """The name of the figure that is shown, and what it means."""
    if reference == "truth":
        return "NMSE", "NMSE is against the emulator's noise-free channel"
    if reference == "capture":
        return (
            "NMSE",
            "NMSE is against the capture, which holds noise: it cannot fall far below −SNR",
        )
    return "residual", "only the chains were captured, so there is no NMSE; this is Y's residual"


def mean_db(means: Summary) -> float:
    """The mean of the figure that `measure` names."""
    return float(means["residual_db_mean" if means["nmse_db_mean"] is None else "nmse_db_mean"])


def level_db(report: Summary) -> float:
    return float(report["residual_db" if report["nmse_db"] is None else "nmse_db"])


def flow(summary: Summary) -> str:
    """As in "5,000 slots, 0 dropped, 3,100 slots/s, latency 4.1 ms"."""
    parts = [counted(summary["slots"], "slot"), f"{summary['dropped']:,} dropped"]
    if summary.get("lost"):
        parts[-1] += f" ({summary['lost']:,} lost on the way)"
    if rate := summary.get("slots_per_s"):
        parts.append(f"{rate:,.{0 if rate >= 10 else 2}f} slots/s")
    if latency_s := summary.get("latency_s_median"):
        parts.append(f"latency {latency_s * 1e3:,.1f} ms")
    return ", ".join(parts)


def problems(summary: Summary) -> str:
    counts = summary.get("warnings", {})
    return ", ".join(f"{cause.replace('_', ' ')}: {count:,}" for cause, count in counts.items())


def block_times_us(summary: Summary) -> dict[str, float]:
    """Each block's compute time for one slot."""
    blocks = summary.get("blocks", {})
    return {name: 1e6 * t["compute_s"] / t["slots"] for name, t in blocks.items() if t["slots"]}
