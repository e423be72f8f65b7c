"""What keeps the packages apart, beside the order of imports that import-linter checks."""

import ast
from pathlib import Path

import funfmc_neuro
from funfmc_neuro._engine import METHODS

ROOT = Path(funfmc_neuro.__file__).parent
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
        and any(isinstance(part, ast.Constant) and part.value in METHODS for part in ast.walk(node))
    ]
    assert asking == []


def test_no_package_imports_from_the_inside_of_another():
    reaching = [
        f"{path}:{node.lineno}"
        for path, node in NODES
        if isinstance(node, ast.ImportFrom)
        and node.level
        and (
            any(part.startswith("_") for part in (node.module or "").split(".")[1:])
            or (node.module and any(name.name[0] == "_" != name.name[1] for name in node.names))
        )
    ]
    assert reaching == []


def test_a_private_attribute_is_used_only_where_it_is_set():
    def private(node):
        return isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1:2]

    own = {(path, n.attr) for path, n in NODES if private(n) and isinstance(n.ctx, ast.Store)}
    own |= {(path, n.name) for path, n in NODES if isinstance(n, ast.FunctionDef)}
    named_tuple = {"_fields", "_replace", "_asdict"}
    reaching = [
        f"{path}:{node.lineno}"
        for path, node in NODES
        if private(node)
        and not (isinstance(node.value, ast.Name) and node.value.id in ("self", "cls"))
        and node.attr not in named_tuple
        and not any(attr == node.attr and home.parent == path.parent for home, attr in own)
    ]
    assert reaching == []
