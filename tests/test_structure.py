"""The shape of the source: imports run one way between files, and packages keep their private names."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("ttgp/**/*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def imported_by(tree):
    """Yield the project's modules that a file imports, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            yield from (full if (full := f"{node.module}.{a.name}") in MODULES else node.module for a in node.names)


def private_names(tree):
    """Return the private names that a file defines, and those that it takes from anything but itself."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            used.update(alias.name for alias in node.names)
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_no_file_is_on_an_import_circle():
    graph = {name: set(imported_by(tree)) for name, tree in TREES.items()}
    assert "ttgp.errors" in graph["ttgp.checks"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_package_reads_the_private_names_of_another():
    defined, used = {}, {}
    for name, tree in TREES.items():
        package = ".".join(name.split(".")[:2])
        for table, names in zip((defined, used), private_names(tree), strict=True):
            table.setdefault(package, set()).update(names)
    everywhere = set().union(*defined.values())
    foreign = {(package, name) for package in used for name in used[package] & everywhere - defined[package]}
    assert foreign == set()
