"""The saved format, and what a kill or an error during a write leaves behind."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import torchlr
from torchlr.cli import main
from torchlr.core import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARRAYS = {
    "left": np.arange(6.0).reshape(2, 3).T,
    "pole": np.array(1j, np.complex64),
    "none": np.zeros((0, 2)),
}
META = {"labels": ["Zoë", "=1"], "depth": {"x": 1.5, "y": None}}


@pytest.fixture
def saved(tmp_path):
    storage.write(tmp_path / "fit.tlr", ARRAYS, META)
    return tmp_path / "fit.tlr"


def assert_whole(path):
    arrays, meta = storage.read(path)
    assert meta == META
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def test_round_trip_and_numpy_opens_it_too(saved):
    assert_whole(saved)
    with np.load(saved, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["left"], ARRAYS["left"])


def test_a_kill_during_a_save_leaves_the_earlier_file_whole(saved):
    script = """if True:
        import sys, time, numpy as np
        from torchlr.core import storage
        class Stalls:
            def __array__(self, dtype=None, copy=None):
                print("half written", flush=True)
                time.sleep(60)
        storage.write(sys.argv[1], {"left": np.ones(10**6), "right": Stalls()}, {})
    """
    with subprocess.Popen([sys.executable, "-c", script, saved], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"half written"
        process.kill()
    assert max(path.stat().st_size for path in saved.parent.iterdir()) > 7 * 10**6
    assert_whole(saved)


@pytest.mark.parametrize(("arrays", "meta"), [({"a": np.array([{}])}, {}), ({}, {"a": object()})])
def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(saved, arrays, meta):
    with pytest.raises((ValueError, TypeError), match=r"pickle|metadata"):
        storage.write(saved, arrays, meta)
    assert_whole(saved)
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_a_write_follows_links_and_keeps_permissions(saved):
    saved.chmod(0o600)
    link = saved.with_name("latest")
    link.symlink_to(saved)
    with storage.atomic_write(link, "w") as stream:
        stream.write("é")
    assert (link.is_symlink(), saved.read_bytes(), saved.stat().st_mode & 0o777) == (
        True,
        "é".encode(),
        0o600,
    )


def test_a_damaged_file_is_refused_or_still_right(saved):
    whole = saved.read_bytes()
    for size in range(0, len(whole), 7):
        saved.write_bytes(whole[:size])
        with pytest.raises(storage.FormatError, match="cut short"):
            storage.read(saved)
    for at in range(len(whole)):
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert_whole(saved)
        except storage.FormatError as error:
            assert saved.name in str(error)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"format": storage.FORMAT + 1}, "upgrade torchlr"),
        ({"format": "1"}, "not a format number"),
        ({"format": 1, "arrays": ["absent"], "meta": {}}, "damaged"),
        ({"format": 1, "arrays": ["huge"], "meta": {}}, "needs 8000000000000 bytes"),
        (None, "not a result saved by torchlr"),
    ],
)
def test_an_impossible_header_is_refused(saved, header, message):
    with zipfile.ZipFile(saved, "w") as archive:
        if header:
            archive.writestr(storage.HEADER, json.dumps(header))
        with archive.open("huge.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(storage.FormatError, match=message):
        storage.read(saved)


def test_a_table_saved_in_format_1_still_opens(capsys):
    fit = torchlr.load(FIXTURES / "format1_table.tlr")
    np.testing.assert_allclose(fit.matrix(), np.outer([1, 2, 3, 0.5], [10, 12, 14, 16]), atol=1e-6)
    new = fit.fold_in(rows=np.array([[40, np.nan, np.nan, 64]]))
    np.testing.assert_allclose(new.matrix(), [[40, 48, 56, 64]], atol=1e-4)
    assert main(["predict", str(FIXTURES / "format1_table.tlr"), "--at", "Zürich", "Mar", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx([14])


def test_a_series_saved_in_format_1_still_opens(capsys):
    assert torchlr.load(FIXTURES / "format1_series.tlr").modes().frequency.tolist() == pytest.approx([0.1])
    assert main(["predict", str(FIXTURES / "format1_series.tlr"), "--forecast", "2", "--json"]) == 0
    forecast = json.loads(capsys.readouterr().out)
    assert forecast["time"] == ["2024-01-31", "2024-02-01"]
    assert forecast["values"][0] == pytest.approx(np.cos(0.2 * np.pi * np.array([30, 31])))


def test_unknown_and_absent_optional_arrays_are_tolerated(tmp_path):
    arrays, meta = storage.read(FIXTURES / "format1_series.tlr")
    arrays = {name: array for name, array in arrays.items() if not name.startswith("extras/")}
    storage.write(tmp_path / "fit.tlr", arrays | {"novelty": np.ones(3)}, meta | {"novelty": 1})
    assert torchlr.load(tmp_path / "fit.tlr").forecast(1).tolist() == pytest.approx([1])


def test_a_compressed_fit_opens_unless_it_expands_out_of_all_proportion(saved):
    def deflated():
        with zipfile.ZipFile(saved) as plain:
            members = {name: plain.read(name) for name in plain.namelist()}
        with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return saved

    assert_whole(deflated())
    storage.write(saved, {f"part{k}": np.zeros(2**20) for k in range(5)}, {})
    with pytest.raises(storage.FormatError, match=r"would expand from [\d,]+ to 41,9"):
        storage.read(deflated())


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_is_open_elsewhere_is_waited_for(saved, monkeypatch, refusals):
    replace, waits = os.replace, []

    def as_on_windows(draft, target):
        if len(waits) < refusals:
            raise PermissionError(13, "Access is denied", str(draft))
        replace(draft, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(storage.time, "sleep", waits.append)
    if refusals == 3:
        storage.write(saved, {}, {"new": True})
        assert storage.read(saved) == ({}, {"new": True})
    else:
        with pytest.raises(PermissionError, match=r"has it open.*fit\.tlr"):
            storage.write(saved, {}, {})
        assert_whole(saved)
    assert list(saved.parent.iterdir()) == [saved]
