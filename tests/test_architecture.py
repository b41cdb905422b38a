"""The package keeps to its map, and its public names to the reference."""

import ast
import re
from pathlib import Path

import torchlr

ROOT = Path(__file__).parents[1]


def runtime_imports(node):
    """The modules that a syntax tree imports, leaving out those for type checking alone."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from runtime_imports(child)


def test_imports_point_down_the_map():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n\n")[2]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()]
    depth = {name: level for level, names in enumerate(rows) for name in names}
    for path in (ROOT / "torchlr").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if own.startswith("__"):
            continue
        imported = runtime_imports(ast.parse(path.read_text(encoding="utf-8")))
        others = {name.split(".")[1] for name in imported if name.startswith("torchlr.")} - {own, "__version__"}
        assert [other for other in others if depth[other] <= depth[own]] == [], path


def test_the_public_names_resolve_and_are_those_of_the_reference():
    table = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("\n\n")[2]
    assert set(re.findall(r"`(\w+)`", table)) == set(torchlr.__all__)
    assert all(getattr(torchlr, name).__doc__ for name in torchlr.__all__)
