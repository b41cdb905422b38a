"""Ctrl-C keeps the fit so far, and a killed run resumes from its checkpoint."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import torchlr
from torchlr.cli import fitting, main

SOLVE = ["complete", "M.npy", "--rank", "3", "--json"]


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    M = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 50)) + 0.1 * rng.normal(size=(60, 50))
    np.save("M.npy", np.where(rng.random(M.shape) < 0.4, M, np.nan))


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_fit_so_far(monkeypatch, capsys, presses):
    class Pressed(fitting.Interruption):
        def __call__(self, result):
            self.latest = result
            for _ in range(presses if result.iterations == 3 else 0):
                signal.raise_signal(signal.SIGINT)
            return super().__call__(result)

    monkeypatch.setattr(fitting, "Interruption", Pressed)
    handler = signal.getsignal(signal.SIGINT)
    assert main([*SOLVE, "--tol", "0", "-o", "fit.tlr", "-o", "out.npy"]) == 130
    summary, fit = json.loads(capsys.readouterr().out), torchlr.load("fit.tlr")
    assert (summary["status"], summary["iterations"], fit.status) == ("stopped", 3, torchlr.Status.STOPPED)
    assert fit.residual < 0.5
    assert np.isfinite(np.load("out.npy")).all()
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_run_killed_while_checkpointing_resumes_to_the_same_answer(tmp_path, capsys):
    checkpoint = ["--checkpoint", "state.tlr"]
    endless = ["--checkpoint-every", "0", "--tol", "0", "--max-iter", "1000000"]
    with subprocess.Popen([sys.executable, "-m", "torchlr", *SOLVE, *checkpoint, *endless]) as process:
        # Wait for one whole checkpoint, and for the draft of a later one.
        deadline = time.monotonic() + 120
        while not ((tmp_path / "state.tlr").exists() and any(tmp_path.glob(".state.tlr.*"))):
            if process.poll() is not None or time.monotonic() > deadline:
                break
        process.kill()
    done = int(torchlr.load("state.tlr").iterations)
    assert main([*SOLVE, "--tol", "1e-9", *checkpoint, "-o", "resumed.npy"]) == 0
    assert json.loads(capsys.readouterr().out)["iterations"] > done > 0
    assert main([*SOLVE, "--tol", "1e-9", "-o", "straight.npy"]) == 0
    np.testing.assert_allclose(np.load("resumed.npy"), np.load("straight.npy"), atol=1e-5)
