#!/bin/sh
# Run a command in the checkout's .venv, after creating it and installing torchlr with its tools if need be.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
venv="$root/.venv"
if ! cmp -s "$root/pyproject.toml" "$venv/installed.toml"; then
    "${PYTHON:-python3}" -m venv "$venv"
    # The release of torch that the figures in docs/ were measured with.
    "$venv/bin/python" -m pip install --quiet "torch==2.13.0" --editable "$root[dev]"
    cp "$root/pyproject.toml" "$venv/installed.toml"
fi
PATH="$venv/bin:$PATH" exec "$@"
