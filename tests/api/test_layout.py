"""Rules of the source's layout that import-linter does not check."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = "agents", "coordinator", "dercosim", "models", "scenarios", "simulators"
MOST_MODULES = 14


@pytest.fixture(scope="module")
def modules():
    """Each module's syntax tree, by its dotted name."""
    trees = {}
    for file in {file.resolve() for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")}:
        parts = file.relative_to(ROOT.resolve()).with_suffix("").parts
        name = ".".join(["dercosim", *(part for part in parts if part not in ("dercosim", "__init__"))])
        trees[name] = ast.parse(file.read_text(encoding="utf-8"))
    return trees


def classes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def test_no_modules_import_each_other_in_a_circle(modules):
    imports = defaultdict(set)
    for name, tree in modules.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                imports[name].add(submodule if submodule in modules else node.module)
    assert set(TopologicalSorter(imports).static_order()) >= set(imports)  # a circle raises CycleError


def test_a_class_name_means_one_thing(modules):
    counts = Counter(node.name.lstrip("_") for tree in modules.values() for node in classes(tree))
    # Each study has its Keys, and the other two are public both as a table of keys and as a plug-in's protocol.
    assert {name for name, count in counts.items() if count > 1} == {"Keys", "Agent", "Coordinator"}


def test_every_class_says_what_it_is(modules):
    bare = [f"{name}.{node.name}" for name in modules for node in classes(modules[name]) if not ast.get_docstring(node)]
    assert bare == []


def test_no_folder_has_much_more_than_a_dozen_modules(modules):
    packages = {name.rpartition(".")[0] for name in modules}
    sizes = Counter(name.rpartition(".")[0] for name in modules.keys() - packages)
    assert {package: size for package, size in sizes.items() if size > MOST_MODULES} == {}
