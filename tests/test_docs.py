"""Every code block of the README and the docs runs, in order, in a scratch copy of the project's data.

A block that should not run has `<!-- not run: REASON -->` on the line above it. An `output` block holds what the
code above it prints. UPDATE_DOCS=1 rewrites those blocks, and the pictures that a page's code draws.
"""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import torchlr

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *<!-- not run: [^\n]+-->\n+)?( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash")
NOT_CODE = ("output", "text", "toml", "csv", "json", "math", "bibtex")
OUTPUT = re.compile(r"^```output\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?(\d*)")
# The commands are those of the interpreter under test, whatever is on the PATH.
PRELUDE = 'python() { "$PYTHON" "$@"; }; torchlr() { python -m torchlr "$@"; }\n'


def blocks(page):
    """(line, language, code) of each block that should run."""
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        line, language = text.count("\n", 0, match.start(4)) + 1, match[3]
        assert language in ("python", *SHELLS, *NOT_CODE), f"{page.name}:{line}: name the block's language"
        if not match[1] and language not in NOT_CODE:
            yield line, language, textwrap.dedent(match[4])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    for folder in ("data", "configs", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "docs"}, []
    for line, language, code in blocks(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, page, "exec"), namespace)
            printed += filter(None, [capsys.readouterr().out])
            continue
        if not shutil.which("bash"):
            pytest.skip("shell blocks need bash")
        assert "pip install" not in code and "pytest" not in code, f"{page.name}:{line}: mark it as not run"
        environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", PRELUDE + code],
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, f"{page.name}:{line}: {done.stderr}"
    if os.environ.get("UPDATE_DOCS"):
        update(page, printed, tmp_path)
    if shown := OUTPUT.findall(page.read_text(encoding="utf-8")):
        assert_alike("".join(printed), "".join(shown))


def assert_alike(printed, shown):
    """The same words, and numbers that agree as well as they can on another machine: to 10% and the last digit."""
    assert NUMBER.sub("0", printed).split() == NUMBER.sub("0", shown).split()
    for found, stated in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        last_digit = 10.0 ** -len(stated[1]) if stated[1] else 0
        assert abs(float(found[0]) - float(stated[0])) <= 0.1 * abs(float(stated[0])) + last_digit, printed


def update(page, printed, folder):
    text, outputs = page.read_text(encoding="utf-8"), iter(printed)
    page.write_text(OUTPUT.sub(lambda _: f"```output\n{next(outputs)}```", text), encoding="utf-8")
    for picture in folder.glob("*.png"):
        if f"images/{picture.name})" in text:
            shutil.copy(picture, ROOT / "docs" / "images")


def anchors(page):
    """Those that a Markdown renderer makes of the headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", prose):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_link_to_a_missing_heading_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('# The `rank="auto"` rule\n[a](#the-rankauto-rule) [b](page.md#gone) [c](#lost) [d](no.md)')
    assert list(broken_links(page)) == ["page.md#gone", "#lost", "no.md#"]


def test_the_reference_has_an_entry_for_every_public_name():
    entries = re.findall(r"^::: torchlr\.(\w+)$", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE)
    assert set(torchlr.__all__) <= set(entries)
