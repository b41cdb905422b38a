"""The commands, end to end on small files whose answers are known."""

import csv
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import running
import scipy.io

import torchlr
from torchlr.cli import main
from torchlr.cli.signal import _hide_runs
from torchlr.labelled.times import runs

run = running.run

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 20))
SEEN = RNG.random(X.shape) < 0.6
NOISY = X + 0.01 * RNG.normal(size=X.shape)
WAVE = 3 * np.cos(2 * np.pi * np.arange(130) / 12.5 + 0.4)
DAYS = np.datetime64("2024-01-01") + 2 * np.arange(130)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = np.where(SEEN, NOISY.astype(str), "")
    table = ["name," + ",".join(f"c{j}" for j in range(20)), *(f"r{i}," + ",".join(cells[i]) for i in range(30))]
    triplets = ["user,item,rating", *(f"r{i},c{j},{NOISY[i, j]}" for i, j in np.argwhere(SEEN))]
    level = WAVE + 0.01 * np.random.default_rng(1).normal(size=130)
    series = ["day,level", *(f"{DAYS[k]},{level[k]:.4f}" for k in range(120) if not 50 <= k < 60)]
    for name, lines in (("table", table), ("triplets", triplets), ("series", series)):
        (tmp_path / f"{name}.csv").write_text("\n".join(lines) + "\n")


def rows_of(path):
    with open(path, newline="") as stream:
        return list(csv.reader(stream))


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchlr", "complete", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--holdout" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "pandas"}


def test_a_table_is_filled_and_keeps_its_labels_and_values(run, tmp_path):
    summary = run("complete table.csv -o out.csv -o out.npy --holdout 0.1 --plot fit.png --json")
    assert (summary["rank"], summary["status"], summary["observed"]) == (2, "converged", SEEN.sum())
    assert summary["noise"] == pytest.approx(0.01, rel=0.3)
    # Above the noise, so the hidden values were not fitted.
    assert 0.009 < summary["holdout"]["rmse"] < 0.03 < summary["holdout"]["baseline_rmse"]
    before, after = np.array(rows_of("table.csv")), np.array(rows_of("out.csv"))
    np.testing.assert_array_equal(after[before != ""], before[before != ""])
    np.testing.assert_allclose(np.load("out.npy"), X, atol=0.1)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    assert "rank      2\n" in run("complete table.csv -r 2 --denoise -o out.npy")
    assert np.linalg.matrix_rank(np.load("out.npy")) == 2


def test_a_saved_fit_predicts_by_label(run, tmp_path):
    run("complete triplets.csv -r 2 -o fit.tlr")
    values = run("predict fit.tlr --at r3 c7 --at r29 c0 --json")["values"]
    np.testing.assert_allclose(values, [X[3, 7], X[29, 0]], atol=0.1)
    for text in ("r3,c7\nr29,c0\n", "\ufeffwho;what\r\nr3;c7\r\n\r\nr29;c0"):
        (tmp_path / "pairs.csv").write_text(text, encoding="utf-8", newline="")
        assert run("predict fit.tlr pairs.csv") == f"row,column,value\nr3,c7,{values[0]}\nr29,c0,{values[1]}\n"
    (tmp_path / "pairs.csv").write_text("r3,c7\nr30,c0\n")
    assert "line 2: the fit has no row 'r30'" in run("predict fit.tlr pairs.csv", 2)
    run("predict fit.tlr -o all.csv")
    assert [row[0] for row in rows_of("all.csv")[:3]] == ["user", "r0", "r1"]


def test_a_fit_without_labels_predicts_by_number(run):
    torchlr.complete(X, 2).save("fit.tlr")
    assert run("predict fit.tlr --at 3 7 --json")["values"] == pytest.approx([X[3, 7]], abs=1e-4)
    assert "from 0 to 29" in run("predict fit.tlr --at 30 7", 2)


def test_repeated_entries_are_averaged_in_the_filled_table(run, tmp_path):
    (tmp_path / "few.csv").write_text("row,col,value\na,x,1\na,x,3\na,y,4\nb,x,1\n")
    run("complete few.csv -r 1 --ridge 0 -o out.csv")
    assert rows_of("out.csv")[1] == ["a", "2", "4"]


def test_a_series_is_filled_and_forecast_on_its_dates(run, tmp_path):
    summary = run("signal series.csv --forecast 10 -o out.csv -o fit.tlr --plot fit.svg --holdout 0.2 --json")
    assert (summary["rank"], summary["length"], summary["step"], summary["unit"]) == (2, 120, 2, "days")
    assert summary["modes"][0]["period"] == pytest.approx(25, rel=1e-3)
    assert summary["holdout"]["rmse"] < 0.02 < summary["holdout"]["baseline_rmse"]
    header, *rows = rows_of("out.csv")
    assert (header, [row[0] for row in rows]) == (["day", "level"], DAYS.astype(str).tolist())
    np.testing.assert_allclose([float(row[1]) for row in rows], WAVE, atol=0.04)
    assert float(rows[0][1]) == float(rows_of("series.csv")[1][1])
    assert "95% band" in (tmp_path / "fit.svg").read_text()
    assert run("predict fit.tlr --forecast 10").splitlines()[1:] == [",".join(row) for row in rows[120:]]
    # Four parameters share the noise of 110 samples.
    assert run("crb series.csv fit.tlr --json")["rmse"] == pytest.approx(0.01 * (4 / 110) ** 0.5, rel=0.3)


def test_each_column_is_a_series_of_its_own(run):
    x = np.stack([WAVE, WAVE + 5]) + 0.01 * np.random.default_rng(2).normal(size=(2, 130))
    x[0, 20:30] = x[1, 70:75] = np.nan
    np.savetxt("two.csv", x.T, delimiter=",", header="a,b", comments="")
    summary = run("signal two.csv -o out.npy --plot fit.png --json")
    assert [(part["name"], part["rank"]) for part in summary["series"]] == [("a", 2), ("b", 3)]
    np.testing.assert_allclose(np.load("out.npy"), [WAVE, WAVE + 5], atol=0.05)


@pytest.mark.parametrize("gap", [0, 8])
def test_the_holdout_of_a_series_is_shaped_like_its_gaps(gap):
    seen = np.ones(1000, bool)
    seen[500 : 500 + gap] = False
    hidden = _hide_runs(seen, 0.1, np.random.default_rng(0))
    starts, stops = runs(hidden)
    assert (len(hidden), hidden.sum(), hidden[0], hidden[-1]) == (seen.sum(), round(0.1 * seen.sum()), False, False)
    assert np.median(stops - starts) == max(gap, 1)


@pytest.mark.parametrize("order", ["C", "F"])
def test_recover_and_its_bound(run, order):
    small = X[:6, :5]
    A = np.random.default_rng(3).normal(size=(80, 30))
    y = A @ small.ravel(order)
    if order == "F":
        scipy.io.savemat("case.mat", {"A": A, "y": y, "X": small})
        a_file = y_file = x_file = "case.mat"
    else:
        a_file, y_file, x_file = "A.npy", "y.csv", "X.npy"
        y[3] = np.nan
        np.save(a_file, A), np.savetxt(y_file, y), np.save(x_file, small)
    summary = run(f"recover {a_file} {y_file} --shape 6 5 -r 2 -o out.npy --holdout 0.1 --plot fit.png --json")
    np.testing.assert_allclose(np.load("out.npy"), small, atol=1e-6)
    assert summary["holdout"]["rmse"] < 1e-6
    bound = run(f"crb {a_file} {x_file} --variance 0.5 --json")["bound"]
    assert bound == pytest.approx(float(torchlr.crb(A, small, 2, variance=0.5, order=order).value))


def test_the_bound_of_a_completion(run):
    run("complete table.csv -r 2 -o fit.tlr")
    np.save("X.npy", X)
    expected = float(torchlr.crb(np.eye(X.size)[SEEN.ravel()], X, 2, variance=1e-4).value)
    assert run("crb table.csv X.npy --variance 1e-4 --json")["bound"] == pytest.approx(expected)
    assert run("crb table.csv fit.tlr --json")["bound"] == pytest.approx(expected, rel=0.4)


def test_experiment_is_the_runner(run, tmp_path, monkeypatch):
    problem = 'matrix = "prony"\nshape = [8, 8]\nrank = 1\nfraction = 0.5\nsmnr_db = [10, 20]'
    (tmp_path / "a.toml").write_text(f'trials = 50\n[problem]\n{problem}\n[[curve]]\nmethod = "crb"\n')
    out = run("experiment a.toml --trials 2 -o found")
    report = torchlr.experiments.run("a.toml", "direct", trials=2)
    assert (out, rows_of("found/table.csv")) == (f"{report}\n", rows_of(report.table))

    monkeypatch.setattr(sys, "argv", ["experiment.py", "a.toml", "--out", "script", "--tri", "2", "--restart"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("experiment", run_name="__main__")
    assert rows_of("script/table.csv") == rows_of(report.table)


def test_an_unconverged_fit_says_so(capsys):
    assert main(["complete", "table.csv", "-r", "2", "--max-iter", "1", "--progress"]) == 0
    out, err = capsys.readouterr()
    assert "max_iter after 1 iteration\n" in out
    assert "warning: The recovery did not converge" in err
    assert "residual" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("complete absent.csv", "absent.csv: No such file"),
        ("complete table.csv -r 0", "must be auto or a whole number above 0"),
        ("complete table.csv -r 21", "use at most 20"),
        ("complete table.csv -o out.ods", "must be .csv"),
        ("complete table.csv -o absent/out.csv", "does not exist"),
        ("complete table.csv -o ./table.csv", "would overwrite an input"),
        ("complete table.csv --holdout 1", "between 0 and 1"),
        ("complete table.csv --holdout 0.0001", "all or none"),
        ("complete table.csv --checkpoint series.csv", "not a result saved by torchlr"),
        ("complete series.csv", "torchlr signal"),
        ("signal series.csv --columns depth", "only day, level"),
        ("signal series.csv --forecast 1000000000000", "over the limit"),
        ("recover table.csv series.csv --shape 3 3", "needs 9 columns"),
        ("predict table.csv", "not a result saved by torchlr"),
    ],
)
def test_bad_input_gets_a_message_and_changes_nothing(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in run(line, 2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_table_too_large_to_write_is_refused_before_the_solve(run, tmp_path):
    (tmp_path / "big.mtx").write_text("%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 1 1\n")
    assert "-o FIT.tlr" in run("complete big.mtx -o out.csv", 2)


@pytest.mark.parametrize("package", ["pandas", "matplotlib", "openpyxl", "pyarrow", "h5py"])
def test_a_missing_extra_says_how_to_install_it(run, monkeypatch, tmp_path, package):
    (tmp_path / "W.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    monkeypatch.setitem(sys.modules, package, None)
    line = "complete table.csv --mask W.mat --plot fit.png -o out.xlsx -o out.parquet"
    assert f"pip install {package}" in run(line, 2)


def test_the_same_table_in_every_format_gives_the_same_fit(run):
    table = pd.read_csv("table.csv", index_col=0).round(9)
    table.to_csv("a.csv"), table.to_parquet("a.parquet"), table.to_excel("a.xlsx", startrow=2, startcol=1)
    scipy.io.savemat("a.mat", {"data": {"values": table.to_numpy()}})
    for suffix in ("csv", "xlsx", "parquet", "mat"):
        run(f"complete a.{suffix} -r 2 -o {suffix}.npy")
        np.testing.assert_array_equal(np.load(f"{suffix}.npy"), np.load("csv.npy"))


def test_a_fit_outlives_an_output_that_cannot_be_written(run, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device", "out.csv")

    monkeypatch.setattr("torchlr.cli.complete.write_matrix", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    message = run("complete table.csv -r 2 -o out.csv", 2)
    (kept,) = tmp_path.glob("torchlr-*/fit.tlr")
    assert str(kept) in message and "out.csv: No space" in message
    np.testing.assert_allclose(torchlr.load(kept).matrix(), X, atol=0.1)


def test_a_fault_of_the_program_is_not_called_bad_input(monkeypatch):
    monkeypatch.setattr(torchlr, "complete", lambda *_, **__: len(None))
    with pytest.raises(TypeError, match="NoneType"):
        main(["complete", "table.csv"])


@pytest.mark.parametrize("line", ["recover a.npz:A a.npz:y --shape 2 2", "crb a.npz:A a.npz:X"])
def test_a_complex_covariance_of_real_data_is_bad_input(run, line):
    np.savez("a.npz", A=np.eye(4), y=np.ones(4), X=np.ones((2, 2)), C=np.eye(4, dtype=complex))
    assert "--covariance is complex" in run(f"{line} -r 1 --covariance a.npz:C", 2)
