"""`nfrx ablate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nfrx.outputs import writable
from nfrx.tools.cli.options import StudySeed, Workers
from nfrx.tools.cli.resumable import chosen, resumable
from nfrx.tools.cli.talk import say

if TYPE_CHECKING:
    from nfrx.tools.studies.ablation import Worth

# Each figure's name and its format. A loss that this format shows as nothing is left out.
_FIGURES = {
    "nmse_db": ("NMSE", "{:+.1f} dB"),
    "false_sureness": ("false sureness", "{:+.0%}"),
    "false_doubt": ("false doubt", "{:+.0%}"),
    "misjudged_db": ("error of the expected NMSE", "{:+.1f} dB"),
    "cpu_s": ("time", "×{:.1f}"),
}
_NOTHING = "+0.0 dB", "+0%", "×1.0"


def ablate(
    rules: Annotated[
        list[str] | None, Argument(metavar="RULE", help="From nfrx/rules.py; all by default.")
    ] = None,
    scenes: Annotated[
        list[str] | None,
        Option("--scene", metavar="NAME", help="A scene, or a kind such as `flawed`. Repeatable."),
    ] = None,
    trials: Annotated[int, Option(min=2, max=1000, metavar="N", help="Of each scene.")] = 5,
    out: Annotated[Path, Option(metavar="DIR", help="For the trials and the table.")] = Path(
        "results"
    ),
    seed: StudySeed = 0,
    workers: Workers = None,
) -> None:
    """Take each of the estimator's rules out in turn, and print what it is worth.

    All of them take under an hour on two cores. The same command resumes a run.
    """
    import hashlib

    from nfrx.tools.studies.ablation import as_csv, worth_of
    from nfrx.tools.studies.rule_removals import WITHOUT
    from nfrx.tools.studies.rule_scenes import SCENES

    groups = {kind: list(members) for kind, members in SCENES.items()}
    groups |= {scene: [scene] for members in SCENES.values() for scene in members}
    rules, names = (
        chosen("rule", rules or WITHOUT, WITHOUT),
        chosen("scene", scenes or SCENES, groups),
    )
    scenes = list(dict.fromkeys(scene for name in names for scene in groups[name]))
    with resumable(folder := out.expanduser() / "rules") as progress:
        worths = worth_of(rules, scenes, trials, seed, folder, workers, progress)
    for rule in rules:
        print(_verdict(rule, [worth for worth in worths if worth.rule == rule]))
    # The table is named after its contents, so it never takes the place of another.
    text = as_csv(worths).encode()
    path = writable(folder / f"worth-{hashlib.sha256(text).hexdigest()[:8]}.csv", force=True)
    path.write_bytes(text)
    say(f"each loss is that of the scene which shows it most surely; all are in {path}")


def _verdict(rule: str, worths: "list[Worth]") -> str:
    from nfrx.tools.studies.ablation import surest_loss

    if failed := [worth.scene for worth in worths if math.isnan(worth.loss.nmse_db)]:
        return f"without {rule}:\n  the receiver fails ({failed[0]})"
    lines = []
    for figure, (name, form) in _FIGURES.items():
        worst = surest_loss(worths, figure)
        if worst and (loss := form.format(getattr(worst.loss, figure))) not in _NOTHING:
            lines.append(f"  {name} {loss} ({worst.scene})")
    nothing = "  no loss past two standard errors" if worths else "  no scene meets it"
    return "\n".join([f"without {rule}:", *(lines or [nothing])])
