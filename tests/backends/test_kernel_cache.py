"""Any fault of the kernels' disk cache costs a recompile and nothing more."""

import importlib.util
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from torchlr.backends.compiled.kernels import cache

KERNEL = """
from torchlr.backends.compiled.kernels.compiler import compiled
from cached_constant import STEP

@compiled
def shifted(x):
    return x + STEP
"""


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Makes the kernel anew, as another process would."""
    (tmp_path / "cached_kernel.py").write_text(KERNEL)
    (tmp_path / "cached_constant.py").write_text("STEP = 1")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start():
        cache._sources_digest.cache_clear()
        for name in ("cached_constant", "cached_kernel"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
            spec.loader.exec_module(sys.modules[name])
        return sys.modules["cached_kernel"].shifted

    return start


def files(folder):
    return sorted((folder / "__pycache__").iterdir())


def test_processes_that_compile_at_once_keep_their_kernels_apart(started):
    first, second = started(), started()
    assert (first(1), second(1.5), second(1), first(1.5)) == (2, 2.5, 2, 2.5)
    later = started()
    assert (later(1), later(1.5)) == (2, 2.5)
    assert (later.stats.cache_hits.total(), later.stats.cache_misses.total()) == (2, 0)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped"])
def test_a_damaged_file_is_replaced(started, tmp_path, damage):
    kernel = started()
    kernel(1), kernel(1.5)
    path, other = files(tmp_path)
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    data[len(data) // 2] ^= damage == "flipped"
    path.write_bytes({"empty": b"", "cut": data[:500], "flipped": data, "swapped": other.read_bytes()}[damage])
    for misses in (1, 0):
        kernel = started()
        assert (kernel(1), kernel(1.5)) == (2, 2.5)
        assert kernel.stats.cache_misses.total() == misses


def test_a_full_disk_stops_nothing_and_leaves_no_file(started, tmp_path, monkeypatch):
    def fail(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    kernel = started()
    monkeypatch.setattr(Path, "write_bytes", fail)
    assert kernel(1) == 2
    assert files(tmp_path) == []


def test_an_edit_to_another_file_is_seen(started, tmp_path):
    assert started()(1) == 2
    (tmp_path / "cached_constant.py").write_text("STEP = 10")
    assert started()(1) == 11
    assert len(files(tmp_path)) == 1
