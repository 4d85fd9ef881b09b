"""No files import each other, even from within a function. import-linter checks the layers."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dclust"


def imports_in(node):
    """The names that a piece of code imports when it runs, so without those for type checkers alone."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_in(child)


def import_graph(package):
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        names = imports_in(ast.parse(path.read_text(encoding="utf-8")))
        graph[module] = {name if name in files else name.rpartition(".")[0] for name in names} & files.keys()
    return graph


def cycle_in(package):
    try:
        TopologicalSorter(import_graph(package)).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_files_import_each_other():
    assert cycle_in(PACKAGE) == []


@pytest.mark.parametrize(("opening", "is_cycle"), [("def later():", True), ("if TYPE_CHECKING:", False)])
def test_an_import_within_a_function_counts(tmp_path, opening, is_cycle):
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop" / "first.py").write_text("from shop.second import later\n")
    (tmp_path / "shop" / "second.py").write_text(f"{opening}\n    from shop import first\n")
    assert bool(cycle_in(tmp_path / "shop")) == is_cycle
