"""The source's own shape."""

import ast
import re
from graphlib import TopologicalSorter

from helpers import ROOT


def package_of(path):
    parts = path.relative_to(ROOT).parent.parts
    return ".".join(parts if parts[0] == "nfrx" else ("nfrx", *parts))


def imports_by_package():
    paths = [path for top in ("nfrx", "blocks", "tools") for path in (ROOT / top).rglob("*.py")]
    imports = {package_of(path): set() for path in paths}
    for path in set(paths) - {ROOT / "nfrx/__init__.py"}:  # that one only names what is public
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nfrx"):
                home = node.module if node.module in imports else node.module.rpartition(".")[0]
                imports[package_of(path)] |= {home} - {package_of(path)}
    return imports


def test_imports_run_one_way_between_folders():
    order = TopologicalSorter(imports_by_package()).static_order()  # it raises on a cycle
    assert next(order) == "nfrx"


def test_each_folder_imports_only_from_those_below_it_in_the_manual():
    page = (ROOT / "docs/contributing.md").read_text()
    rows = re.findall(r"^\| (`[\w/]+/`[^|]*)\|", page, re.M)
    ranks = {name: rank for rank, row in enumerate(rows) for name in re.findall("`(.+?)/`", row)}

    def rank_of(module):
        path = re.sub("^nfrx/(?=blocks|tools)", "", module.replace(".", "/")) + "/"
        return ranks[max((name for name in ranks if path.startswith(f"{name}/")), key=len)]

    for package, modules in imports_by_package().items():
        assert [module for module in modules if rank_of(module) < rank_of(package)] == []
