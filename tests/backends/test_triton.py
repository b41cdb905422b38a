"""The Triton back end's gate and layout. `scripts/check_gpu.py` runs and compiles the kernels."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from draws import error, holed, low_rank

import torchlr
from torchlr.backends.triton import gate

pytest.importorskip("triton")

from torchlr.backends.triton import agreement, launch


@pytest.fixture
def checks(monkeypatch, device):
    """A gate that has checked nothing and serves the test device; and a list of the self-checks that it starts."""
    started = []

    def differences(like, *_, **__):
        started.append(like.dtype)
        return [("loss", float("nan"))]

    monkeypatch.delenv(gate.SWITCH, raising=False)
    monkeypatch.setattr(agreement, "differences", differences)
    for name, value in (("DEVICE_TYPES", {device.type}), ("_passed", set()), ("_failed", set())):
        monkeypatch.setattr(gate, name, value)
    return started


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_failed_self_check_warns_once_and_falls_back(fault, checks, monkeypatch, rng, put):
    if fault == "raises":
        monkeypatch.setattr(agreement, "check", lambda like: 1 / 0)
    X = low_rank(rng, 150, 120, 1)
    M = put(np.nan_to_num(holed(rng, X, 1800))).to_sparse()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = torchlr.complete(M, 1), torchlr.complete(M.float(), 1)
        predicted = fits[0].predict([3, 4], [5, 6])
    assert [warning.category for warning in caught] == [torchlr.RecoveryWarning]
    assert "self-check" in str(caught[0].message) and gate.SWITCH in str(caught[0].message)
    assert max(error(fits[1].matrix(), X), error(predicted, X[[3, 4], [5, 6]])) < 1e-4


def test_the_switch_and_complex_data_skip_the_self_check(checks, monkeypatch, device):
    assert not gate.serves(torch.ones(1, dtype=torch.complex64, device=device))
    monkeypatch.setenv(gate.SWITCH, "0")
    assert not gate.serves(torch.ones(1, device=device))
    assert not checks


def test_a_passed_self_check_is_not_repeated(checks, monkeypatch, device):
    monkeypatch.setattr(agreement, "check", lambda like: checks.append(like.dtype))
    dtypes = [torch.float32, torch.float64]
    assert all(gate.serves(torch.ones(1, dtype=dtype, device=device)) for dtype in 2 * dtypes)
    assert checks == dtypes


def test_tasks_cover_each_entry_once_and_none_is_long(put):
    lengths = np.array([0, 1, launch.LONGEST_PIECE, launch.LONGEST_PIECE + 1, 0, 500_000])
    rows = put(np.repeat(np.arange(6), lengths))[None]
    tasks = launch.Tasks.of(rows, torch.zeros_like(rows), (6, 1))
    whole, pieces = tasks.whole.tolist(), tasks.pieces.tolist()
    covered = 0
    for (row, begin, end, first, last), length in zip(whole, lengths, strict=True):
        spans = [piece[1:3] for piece in pieces[first:last] if piece[0] == row] or [[begin, end]]
        assert [span[0] for span in spans] == [covered, *(span[1] for span in spans[:-1])]
        covered += length
        assert spans[-1][1] == covered and (first == last or begin == end)
    assert max(end - begin for _, begin, end, *_ in whole + pieces) <= 4000 and len(pieces) < 200


INTERPRETED = """
import torch
from torchlr.backends.triton import agreement, launch

launch.LONGEST_PIECE = 32
errors = dict(agreement.differences(torch.empty(0, dtype=torch.float64), 2, (0, 3, 40), weighted=True))
assert len(errors) > 10 and all(error < 1e-11 for error in errors.values()), errors
"""


def test_the_interpreted_kernels_agree_with_pytorch():
    """Triton must be told to interpret before it is imported, so this takes a process."""
    subprocess.run([sys.executable, "-c", INTERPRETED], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)
