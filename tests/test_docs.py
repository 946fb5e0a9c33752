"""The docs' examples run. A block that begins with "# name.py" or "# name.toml" is that file."""

import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from helpers import ENV, MODE, ROOT, cli, free_port, gaussian, slot, spherical

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ASSIGNMENT = re.compile(r'^\w+="[^"]*"\n', re.M)


def write_captures():
    rng = np.random.default_rng(0)
    wave = spherical([50], [2]) * np.exp(0.3j * np.arange(384))  # as tones, it is one delay
    x = (wave + 0.1 * gaussian(rng, *wave.shape)).astype(np.complex64)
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


def in_a_shell(*command):
    with open("log.txt", "w") as log:
        done = subprocess.run(command, env=ENV, stdout=log, stderr=log)
    assert done.returncode == 0, f"{command[-1]}\n{Path('log.txt').read_text()}"


def line_by_line(script):
    """As a shell would run it, but with nfrx and Python in this process where they can be."""
    variables = "".join(re.findall(ASSIGNMENT, script))
    for line in re.sub(ASSIGNMENT, "", script).replace("\\\n", "").splitlines():
        if line.endswith("&"):
            job = subprocess.Popen(["bash", "-c", f"exec env {line[:-1]}"], env=ENV)
        elif line == "wait $!":
            assert job.wait() == 0
        elif line == "kill $!":
            job.terminate()
        elif line.startswith("nfrx"):
            expand = f"{variables}printf '%s\\n' {line}"
            words = subprocess.check_output(["bash", "-c", expand], text=True).splitlines()
            assert (done := cli(*words[1:])).status == 0, f"{line}\n{done.err}"
        elif line.startswith("python"):
            runpy.run_path(line.split()[1], run_name="__main__")
        else:
            in_a_shell("bash", "-c", line)


@pytest.mark.timeout(400)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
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
        # GNU Radio lives in the system's Python, which its scripts ask for as python3.
        code = code.replace("./array_to", "PATH=/usr/bin ./array_to")
        code = code.replace("grcc", "HOME=. grcc")
        if name := re.match(r"# (\S+\.(py|toml))\n", code):
            Path(name[1]).write_text(code)
        elif "grcc" in code and not shutil.which("grcc"):
            continue
        elif MODE.is_apart:
            in_a_shell(*(("bash", "-ec") if language == "sh" else ("python", "-c")), code)
        elif language == "sh":
            line_by_line(code)
        else:
            exec(code, {"__name__": "__main__"})
