"""The package keeps to its map, and its public names to the reference."""

import ast
import dataclasses
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import torchlr

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text(encoding="utf-8")
    for path in (ROOT / "torchlr").rglob("*.py")
}
STRUCTURE_TYPES = {"Hankel", "Linear", "LinearStructure", "PositiveSemidefinite", "Projection"}


def imports(source):
    """The package's modules that a source imports, anywhere in it and in any way."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parts = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in SOURCES else node.module for name in parts}
    return {name for name in names if name.startswith("torchlr.")}


def has_own_docstring(value):
    """A dataclass makes itself one from its signature, so this reads the source."""
    return bool(ast.get_docstring(ast.parse(inspect.cleandoc("\n" + inspect.getsource(value))).body[0]))


@pytest.mark.parametrize(
    "source",
    [
        "import torchlr.nn",
        "from torchlr import nn",
        "def late():\n    from torchlr.nn import LowRankRecovery",
        "if TYPE_CHECKING:\n    from torchlr.nn import LowRankRecovery",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imports(source) == {"torchlr.nn"}


def test_imports_point_down_the_map():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n\n")[2]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()]
    depth = {name: level for level, names in enumerate(rows) for name in names}
    for module, source in SOURCES.items():
        if module not in ("torchlr", "torchlr.__main__"):
            own = module.split(".")[1]
            others = {name.split(".")[1] for name in imports(source)} - {own}
            assert [other for other in others if depth[other] <= depth[own]] == [], module


def test_there_is_no_import_cycle():
    graph = {module: imports(source) - {module} for module, source in SOURCES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_few_modules_lie_loose():
    assert len(list((ROOT / "torchlr").glob("*.py"))) <= 6


def test_only_the_model_and_the_routing_table_test_a_structures_type():
    for module, source in SOURCES.items():
        if not module.startswith(("torchlr.model", "torchlr.structures", "torchlr.api.routing")):
            calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
            tested = " ".join(ast.unparse(call.args[1]) for call in calls if ast.unparse(call.func) == "isinstance")
            assert not STRUCTURE_TYPES & set(re.findall(r"\w+", tested)), module


def test_the_public_names_resolve_and_are_those_of_the_reference():
    table = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("\n\n")[2]
    assert set(re.findall(r"`(\w+)`", table)) == set(torchlr.__all__)
    assert [name for name in torchlr.__all__ if not has_own_docstring(getattr(torchlr, name))] == []


def test_a_dataclass_without_a_docstring_is_caught():
    @dataclasses.dataclass
    class Bare:
        value: int

    assert Bare.__doc__ and not has_own_docstring(Bare)
