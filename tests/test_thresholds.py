"""Every threshold in the estimator has a name, and a reason beside it."""

import ast
from pathlib import Path

import pytest

import nfrx.rules

PACKAGE = Path(nfrx.rules.__file__).parent
FOLDERS = "estimators/ml", "estimators/hardware", "kernels", "checks", "channel"
SOURCES = [path for folder in FOLDERS for path in sorted((PACKAGE / folder).glob("*.py"))]
DECIDERS = {"min", "max", "minimum", "maximum", "clip", "percentile", "quantile"}
SHAPES = {"ndim", "shape"}


def is_threshold(node):
    """Zero, a half, one and two are arithmetic, and the extremes only guard against rounding."""
    if not (isinstance(node, ast.Constant) and type(node.value) in (int, float)):
        return False
    return node.value not in (0.5, 1, 2) and 1e-6 < node.value < 1e6


def name_of(node):
    return getattr(node, "attr", getattr(node, "id", None))


def operands(node):
    """The terms of a sum or a product, but not what lies inside a call or a subscript."""
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow):
        return [*operands(node.left), *operands(node.right)]
    return operands(node.operand) if isinstance(node, ast.UnaryOp) else [node]


def bare_thresholds(source):
    """The lines in functions with a fraction, or with a whole number that makes a decision."""
    found = set()
    functions = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]
    for node in (node for function in functions for node in ast.walk(function)):
        deciding = []
        if isinstance(node, ast.Compare) and not SHAPES & {*map(name_of, ast.walk(node))}:
            deciding = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and name_of(node.func) in DECIDERS:
            deciding = node.args
        elif isinstance(node, ast.Constant) and isinstance(node.value, float):
            deciding = [node]
        found |= {term.lineno for part in deciding for term in operands(part) if is_threshold(term)}
    return sorted(found)


def unexplained_numbers(source, statements):
    """The lines that give a number a name, with no comment beside or above them."""
    lines = source.splitlines()
    return [
        node.lineno
        for node in statements
        if isinstance(node, ast.Assign | ast.AnnAssign)
        and any(map(is_threshold, operands(node.value) + getattr(node.value, "elts", [])))
        and "#" not in lines[node.lineno - 1]
        and not lines[node.lineno - 2].lstrip().startswith("#")
    ]


@pytest.mark.parametrize(
    "line", ["x > 0.3", "y = 0.7 * x", "len(x) < 8", "x < 3 * y", "min(x, 12)", "x.clip(0, 5)"]
)
def test_a_bare_threshold_is_found(line):
    assert bare_thresholds(f"def f(x, y):\n    {line}") == [2]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_the_estimator_has_no_bare_threshold(path):
    source = path.read_text()
    assert bare_thresholds(source) == []
    assert unexplained_numbers(source, ast.parse(source).body) == []


def test_every_rule_has_a_comment_and_is_read():
    source = Path(nfrx.rules.__file__).read_text()
    code, lines = "".join(path.read_text() for path in SOURCES), source.splitlines()
    for record in (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)):
        for rule in (node for node in record.body if isinstance(node, ast.AnnAssign)):
            assert lines[rule.lineno - 2].lstrip().startswith("# "), rule.target.id
            assert f"rules.{rule.target.id}" in code
