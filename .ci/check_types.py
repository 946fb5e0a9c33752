"""mypy and pyright pass the docs' examples, and find a user's mistakes, in the given Python."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
MISTAKES = """\
import nfrx
from nfrx.blocks.accumulator import CovarianceAccumulator
from nfrx.tools.studies import sweep

array = nfrx.Array.ula(8, 1e9)
estimator = nfrx.make_estimator("clkl-ml", array, nfrx.Region())
nfrx.make_estimator("clkl_ml", array, nfrx.Region())  # wrong
estimator.estimat([[1]], [[1]], 1)  # wrong
print(estimator.estimate([[1]], [[1]], 1).angle)  # wrong
nfrx.Array.ula("eight", 1e9)  # wrong
nfrx.recieve([[1]])  # wrong
print(next(nfrx.receive([[1]])).paths[0]["angle"])  # wrong
print(next(nfrx.Flowgraph.load("emulate").run()).nmse)  # wrong
CovarianceAccumulator(window=1).process("samples")  # wrong
sweep([], trials="many")  # wrong
"""


def output(folder: str, *arguments: str) -> str:
    command = [sys.executable, "-m", *arguments, "."]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True).stdout


def main(python: str) -> None:
    wrong = {("mistakes.py", n) for n, line in enumerate(MISTAKES.split("\n"), 1) if "#" in line}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mistakes.py").write_text(MISTAKES)
        for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
            for n, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)):
                name = re.match(r"# (\S+\.py)\n", code)
                Path(folder, name[1] if name else f"{page.stem}_{n}.py").write_text(code)
        untyped = "--disable-error-code=import-untyped"  # as h5py is
        mypy = output(folder, "mypy", "--python-executable", python, untyped)
        pyright = output(folder, "pyright", "--pythonpath", python, "--outputjson")
    of_mypy = {(name, int(line)) for name, line in re.findall(r"(\S+):(\d+): error", mypy)}
    of_pyright = {
        (Path(found["file"]).name, found["range"]["start"]["line"] + 1)
        for found in json.loads(pyright)["generalDiagnostics"]
    }
    for found, text in ((of_mypy, mypy), (of_pyright, pyright)):
        if found != wrong:
            sys.exit(f"{text}\nunexpected: {found - wrong}; missed: {wrong - found}")


if __name__ == "__main__":
    main(sys.argv[1])
