"""`torchlr identify` finds a known system in a file."""

import numpy as np
import pandas as pd
import pytest
import running
import scipy.io
from scipy import signal

run = running.run

U = np.random.default_rng(0).normal(size=200)
CLEAN = signal.lfilter([0, 0.1, 0.05], [1, -1.8, 0.9], U)
Y = np.where(np.arange(200) // 10 == 4, np.nan, CLEAN + 0.01 * np.random.default_rng(1).normal(size=200))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"time": np.arange(200) / 2, "speed": Y, "valve": U}).to_csv("plant.csv", index=False)
    np.savez("plant.npz", u=U, y=Y, both=np.c_[U, Y], short=Y[:-1])


def test_a_system_is_found_checked_drawn_and_written(run, tmp_path):
    summary = run("identify plant.csv --inputs valve --holdout 0.3 -o sys.mat -o out.csv --plot fit.svg --json")
    assert (summary["order"], summary["stable"], summary["outputs"]) == (2, True, ["speed"])
    pole = summary["poles"][0]
    assert abs(complex(pole["real"], abs(pole["imag"])) - (0.9 + 0.3j)) < 4 * pole["stderr"] < 0.01
    assert summary["holdout_fit"] == pytest.approx([100 * (1 - 0.01 / CLEAN.std())], abs=0.5)
    np.testing.assert_allclose(pd.read_csv("out.csv")["speed"], CLEAN, atol=0.01)
    saved = scipy.io.loadmat("sys.mat")
    times, response, _ = signal.dlsim((*(saved[name] for name in "ABCD"), saved["dt"].item()), U)
    np.testing.assert_allclose(response[:, 0], CLEAN, atol=0.02)
    assert times[1] == 0.5
    assert "simulated" in (tmp_path / "fit.svg").read_text()


@pytest.mark.parametrize("record", ["plant.npz:both", "plant.npz:u plant.npz:y", "plant.csv --outputs speed"])
def test_every_way_to_give_the_record(run, record):
    assert "order     2\n" in (out := run(f"identify {record} --order 2"))
    assert float(out.partition("fit ")[2].split()[0]) > 98


def test_center_removes_an_operating_point(run):
    np.save("offset.npy", [U + 5, Y + 70])
    assert run("identify offset.npy --order 2 --center -o sys.npz --json")["fit"][0] > 90
    assert np.load("sys.npz")["y_offset"] == pytest.approx(np.nanmean(Y) + 70)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plant.csv", "input speed has no value at sample 40"),
        ("plant.npz:u plant.npz:short", "200 samples, but"),
        ("plant.npz:u", "needs an input and an output"),
        ("plant.npz:both --inputs 3", "has 2 series"),
    ],
)
def test_a_bad_record_is_refused(run, line, message):
    assert message in run(f"identify {line}", 2)


def test_a_step_test_with_dead_time_and_a_sentinel(run):
    y = signal.lfilter([0] * 11 + [0.2], [1, -0.9], np.ones(120)) + 0.01 * U[:120]
    y[60] = -999
    pd.DataFrame({"time": np.arange(120) / 2, "valve": 1, "level": y}).to_csv("step.csv", index=False)
    assert "pass --at-rest" in run("identify step.csv", 2)
    summary = run("identify step.csv --at-rest --robust --json")
    assert summary["dead_time"] == [[5.0]] and summary["fit"][0] > 95
    assert [pole["real"] for pole in summary["poles"]] == pytest.approx([0.9], abs=0.005)
    assert [outlier["time"] for outlier in summary["outliers"]] == ["30"]


def test_an_unstable_plant_is_judged_by_its_predictions(run):
    noise = 0.01 * np.random.default_rng(1).normal(size=200)
    y = signal.lfilter([0, 1], [1, -0.5], U - noise) + noise  # a pole at 1.5, under u = U - y
    np.save("loop.npy", [U - y, y])
    summary = run("identify loop.npy --holdout 0.3 --json")
    assert summary["poles"][0]["real"] == pytest.approx(1.5, abs=0.01)
    assert summary["fit_of"] == "one-step predictions" and min(summary["fit"] + summary["holdout_fit"]) > 95
