"""Run the tests on the oldest versions that pyproject.toml allows, in a virtual environment of their own.

Arguments that are not listed here go to pytest. The first run downloads that torch, about 3 GB on Linux.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest(project, extra="test"):
    """The dependencies of the package and of an extra, each pinned to its lower bound."""
    waiting, pins = [*project["dependencies"], f"{project['name']}[{extra}]"], set()
    while waiting:
        requirement = waiting.pop()
        if extras := re.fullmatch(rf"{project['name']}\[(.*)\]", requirement):
            waiting += [
                item for name in extras[1].split(",") for item in project["optional-dependencies"][name.strip()]
            ]
        else:
            pins.add(re.sub(r">=\s*([\w.]+)[^;]*", r"==\1", requirement, count=1))
    return sorted(pins)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--venv", type=Path, default=ROOT / "build" / "oldest", help="default: build/oldest")
    options, for_pytest = parser.parse_known_args()
    pins = oldest(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"])
    print("Testing on", ", ".join(pins), flush=True)

    folder = options.venv.resolve()
    tools = folder / ("Scripts" if os.name == "nt" else "bin")
    if not tools.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([tools / "python", "-m", "pip", "install", "--quiet", "--editable", ROOT, *pins]).returncode:
        sys.exit("These versions could not be installed together. Use the oldest Python that pyproject.toml allows.")
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    sys.exit(subprocess.run([tools / "python", "-m", "pytest", *for_pytest], cwd=ROOT, env=environment).returncode)


if __name__ == "__main__":
    main()
