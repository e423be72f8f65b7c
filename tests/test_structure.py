"""What keeps the packages apart, beside the order of imports that import-linter checks."""

import ast
from collections import defaultdict
from pathlib import Path

import funfmc_neuro
from funfmc_neuro._engine.methods import METHODS

ROOT = Path(funfmc_neuro.__file__).parent
SOLVERS = set(METHODS) - {"auto"}  # which many other options take too
NODES = [
    (path.relative_to(ROOT), node)
    for path in sorted(ROOT.rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def test_no_code_asks_which_method_it_is():
    asking = [
        f"{path}:{node.lineno}"
        for path, node in NODES
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(part, ast.Constant) and part.value in SOLVERS for part in ast.walk(node))
    ]
    assert asking == []


def test_no_module_imports_a_private_name_of_another():
    reaching = [
        f"{path}:{node.lineno}"
        for path, node in NODES
        if isinstance(node, ast.ImportFrom)
        and node.level
        and node.module
        and any(name.name[0] == "_" != name.name[1] for name in node.names)
    ]
    assert reaching == []


def test_a_private_attribute_is_used_only_in_the_package_that_has_it():
    homes = defaultdict(set)
    for path, node in NODES:
        if isinstance(node, ast.FunctionDef):
            homes[node.name].add(path.parts[0])
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            homes[getattr(node, "attr", None) or getattr(node, "id", None)].add(path.parts[0])
    reaching = [
        f"{path}:{node.lineno}"
        for path, node in NODES
        if isinstance(node, ast.Attribute)
        and node.attr[0] == "_" != node.attr[1:2]
        and homes[node.attr]
        and path.parts[0] not in homes[node.attr]
    ]
    assert reaching == []
