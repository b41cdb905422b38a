"""The memory check respects the limits of a container and of the process."""

import pytest
import torch

import torchlr
from torchlr.core import memory

resource = pytest.importorskip("resource")
GB = 10**9


def check(size):
    memory.check_memory((int(size),), torch.uint8, torch.device("cpu"), "the array", "ask for less")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes a file of a stand-in for /proc/self and /sys/fs/cgroup."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")

    write("self/status", "Name:\tpython\nVmSize:\t 2000000 kB\nVmData:\t 900000 kB\nRssAnon:\t 100000 kB")
    return write


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": GB}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": GB}),
        ("0::/seen/only/by/the/host", {"memory.max": GB}),
        ("5:cpu:/other\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": GB}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 2**63 - 4096, "memory/memory.limit_in_bytes": GB}),
    ],
)
def test_a_control_groups_limit_is_found(system, groups, files):
    system("self/cgroup", groups)
    for name, text in files.items():
        system(f"cgroup/{name}", text)
    check(0.4 * GB)
    with pytest.raises(MemoryError, match=r"needs 0.60 GB.*cgroup.* 1.00 GB.*ask for less"):
        check(0.6 * GB)


@pytest.mark.parametrize(
    ("kind", "limit", "name"), [("RLIMIT_AS", 2.5, "ulimit -v"), ("RLIMIT_DATA", 1.4, "ulimit -d")]
)
def test_what_the_process_holds_counts_against_its_limits(system, monkeypatch, kind, limit, name):
    limits = {getattr(resource, kind): int(limit * GB)}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (limits.get(asked, resource.RLIM_INFINITY),) * 2)
    check(0.4 * GB)
    with pytest.raises(MemoryError, match=name):
        check(0.5 * GB)


def test_entries_that_cannot_be_sorted_within_the_limit_are_refused(system, compiled, monkeypatch):
    system("self/cgroup", "0::/")
    system("cgroup/memory.max", 100_000 * 1024 + 50_000)
    monkeypatch.setattr(memory, "_UNCHECKED", 0)
    index = torch.randint(100, (2, 10_000), generator=torch.Generator().manual_seed(0))
    with pytest.raises(MemoryError, match="sorted copy of the entries"):
        torchlr.recover(torchlr.Sampling(*index, (100, 100)), torch.ones(10_000), 1)
