"""Every code block of the README and the docs runs, in order, in a scratch copy of the project's data.

A block that should not run has `<!-- not run: REASON -->` on the line above it.
"""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *<!-- not run: [^\n]+-->\n+)?( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash")
NOT_CODE = ("text", "toml", "csv", "json", "math", "bibtex")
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    for folder in ("data", "configs", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for line, language, code in blocks(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, page, "exec"), namespace)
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
