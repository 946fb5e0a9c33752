"""The source's own shape."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT


def package_of(path):
    parts = path.relative_to(ROOT).parent.parts
    return ".".join(parts if parts[0] == "nfrx" else ("nfrx", *parts))


def test_imports_run_one_way_between_folders():
    paths = [path for top in ("nfrx", "blocks", "tools") for path in (ROOT / top).rglob("*.py")]
    imports = {package_of(path): set() for path in paths}
    for path in set(paths) - {ROOT / "nfrx/__init__.py"}:  # that one only names what is public
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nfrx"):
                home = node.module if node.module in imports else node.module.rpartition(".")[0]
                imports[package_of(path)] |= {home} - {package_of(path)}
    assert next(TopologicalSorter(imports).static_order()) == "nfrx"  # it raises on a cycle
