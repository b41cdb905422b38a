"""The fixture that runs a command."""

import json

import pytest

from torchlr.cli import main


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        """Standard output, parsed if it is JSON; or standard error, for a command that should fail."""
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run
