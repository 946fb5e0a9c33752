"""The docs' examples run. A block that begins with "# name.py" or "# name.toml" is that file."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from helpers import ENV, MODE, ROOT, cli, free_port, gaussian, slot, stream

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def write_captures():
    rng, x = np.random.default_rng(0), stream()
    np.save("capture.npy", x)
    scipy.io.savemat("capture.mat", {"trial": {"iq": x.T}})
    x.T.tofile("capture.dat")
    for channel, row in enumerate(x):
        (4000 * row).view(np.float32).astype("<i2").tofile(f"rx_ch{channel}.dat")
    header = {"core:datatype": "cf32_le", "core:num_channels": 64}
    meta = json.dumps({"global": header, "captures": [{"core:frequency": 28e9}]})
    quiet, beacon = gaussian(rng, 64, 6400), slot(rng, [90], [2], 20, 640).x
    for name, samples in {"capture": x, "quiet": quiet, "beacon": beacon}.items():
        Path(f"{name}.sigmf-meta").write_text(meta)
        samples.T.astype("<c8").tofile(f"{name}.sigmf-data")
    shutil.copytree(ROOT / "examples", "examples")


def plain_commands(code):
    """The arguments of each line, if the lines are all nfrx commands that need no shell."""
    lines = (
        [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]
        if code.startswith("nfrx")
        else []
    )
    is_plain = all(words[0] == "nfrx" for words in lines) and not re.search("[&|$*>]", code)
    return [words[1:] for words in lines] if is_plain else []


@pytest.mark.timeout(400)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert (
            not anchor
            or f"# {anchor.replace('-', ' ')}\n" in linked.read_text().lower().replace("?", "")
        )

    write_captures()
    for port in set(re.findall(r"127\.0\.0\.1:\d+", text)):  # never a port that others may hold
        text = text.replace(port, address := f"127.0.0.1:{free_port()}")
        if port.endswith("5555"):
            setting = f"--set source.endpoint=tcp://{address}"
            text = re.sub(r"nfrx run (live|gnuradio) ", rf"\g<0>{setting} ", text)
            text = text.replace(
                "./array_to_nfrx.py", f"./array_to_nfrx.py --address tcp://{address}"
            )
    for language, code in re.findall(r"^```(sh|python|toml)\n(.*?)^```", text, re.M | re.S):
        if name := re.match(r"# (\S+\.(py|toml))\n", code):
            Path(name[1]).write_text(code)
        elif not MODE.is_apart and (commands := plain_commands(code)):
            for words in commands:
                assert (done := cli(*words)).status == 0, f"{words}\n{done.err}"
        elif "grcc" not in code or shutil.which("grcc"):
            # GNU Radio lives in the system's Python, which its scripts ask for as python3.
            code = code.replace("./array_to", "PATH=/usr/bin ./array_to").replace(
                "grcc", "HOME=. grcc"
            )
            command = ["bash", "-ec", code] if language == "sh" else ["python", "-c", code]
            with (log := tmp_path / "log.txt").open("w") as out:
                done = subprocess.run(command, env=ENV, stdout=out, stderr=out)
            assert done.returncode == 0, f"{code}\n{log.read_text()}"
