import csv
import json
import math

import numpy as np
import pytest
import torch
from conftest import ROOT

import torchlr
from torchlr import experiments
from torchlr.experiments import ConfigError, config, report, runner

SMALL = """
trials = 3
compare = [["ALE Hankel", "bound"]]
[problem]
matrix = "sinusoids"
shape = [8, 10]
rank = 2
fraction = 0.6
smnr_db = [20, 30]
[[curve]]
label = "bound"
method = "crb"
structure = "hankel"
[[curve]]
method = "ale"
structure = "hankel"
[[curve]]
method = "adls"
max_iter = 2
settings = { mu = 3 }
"""


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A config in an empty working directory, with no figure to wait for."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "find_spec", lambda name: None)
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


@pytest.mark.parametrize(
    "make", [experiments.prony_hankel, experiments.damped_sinusoids, experiments.gaussian_low_rank]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rank", [1, 3, 4])
def test_matrices_have_their_rank_and_structure(make, dtype, rank):
    state, X = torch.get_rng_state(), make((12, 17), rank, seed=rank, dtype=dtype)
    assert X.shape == (12, 17) and X.dtype == dtype and torch.linalg.matrix_rank(X, rtol=1e-12) == rank
    assert torch.equal(X[1:, :-1], X[:-1, 1:]) == (make is not experiments.gaussian_low_rank)
    assert torch.equal(X, make((12, 17), rank, seed=rank, dtype=dtype)) and torch.equal(state, torch.get_rng_state())
    assert not torch.equal(X, make((12, 17), rank, seed=9, dtype=dtype))


def test_prony_matrices_are_strongly_damped_and_sinusoids_are_not():
    prony, waves = experiments.prony_hankel((80, 80), 4), experiments.damped_sinusoids((80, 80), 4)
    assert prony[:10, :10].norm() > 0.95 * prony.norm()
    assert waves[40:, 40:].norm() > 0.5 * waves[:40, :40].norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_measurements_have_the_papers_scales(dtype):
    X, A = (
        experiments.gaussian_low_rank((6, 5), 2, dtype=dtype),
        experiments.gaussian_operator((6, 5), 4000, dtype=dtype),
    )
    y, variance = experiments.measure(A, X, 12)
    assert float(A.norm() ** 2) == pytest.approx(30, rel=0.02) and y.dtype == dtype
    assert variance * 4000 == pytest.approx(float(X.norm()) ** 2 * 10**-1.2, rel=1e-5)
    assert float(torchlr.smnr(X, y - A @ X.flatten())) == pytest.approx(12, abs=0.3)
    entries = experiments.random_entries((6, 5), 30)
    y, variance = experiments.measure(entries, X, math.inf)
    assert variance == 0 and torch.equal(y.real.sort().values, X.real.flatten().sort().values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: experiments.prony_hankel((4, 9), 4), "rank 4 is too high"),
        (lambda: experiments.damped_sinusoids((9, 9), 2, decay=-1), "decay"),
        (lambda: experiments.random_entries((3, 3), 10), "only 9 entries"),
        (lambda: experiments.gaussian_operator((10**4, 10**4), 10**6), "too large"),
        (lambda: experiments.measure(torch.eye(4), torch.eye(2), math.nan), "smnr_db"),
    ],
)
def test_generators_refuse_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_run_writes_its_tables(small):
    result = experiments.run(small)
    assert result.table.resolve() == small.parent / "results/small/table.csv" and result.figure is None
    rows = list(csv.DictReader(result.table.read_text().splitlines()))
    assert [(row["smnr_db"], row["curve"]) for row in rows[2:4]] == [("20", "ADLS"), ("30", "bound")]
    assert float(rows[3]["srer_db"]) - float(rows[0]["srer_db"]) == pytest.approx(10, abs=1e-3)
    assert (rows[2]["iterations"], rows[2]["converged"], rows[0]["converged"]) == ("2", "0", "")
    gain = next(csv.DictReader(result.table.with_name("gains.csv").read_text().splitlines()))
    assert float(gain["gain_db"]) == pytest.approx(result.rows[1]["srer_db"] - result.rows[0]["srer_db"], abs=1e-4)
    assert "ALE Hankel - bound" in str(result) and "did not converge" in str(result)


def test_the_figure(small, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(report, "find_spec", lambda name: True)
    # At the first point there are too few entries for any finite bound.
    text = SMALL.replace("0.6", '[0.03, 0.6]\noperator = "entries"').replace("[20, 30]", "20")
    small.write_text('title = "$a_$"' + text)
    result = experiments.run(small, trials=1)
    assert result.figure.read_bytes().startswith(b"\x89PNG") and result.rows[0]["srer_db"] == -math.inf


def test_an_interrupted_run_resumes_to_the_same_numbers(small, monkeypatch):
    whole, started, trial = experiments.run(small, "whole"), [], runner._trial

    def interrupted(settings, number, tick):
        started.append(number)
        if started == [0, 1, 2]:
            raise KeyboardInterrupt
        return trial(settings, number, tick)

    monkeypatch.setattr(runner, "_trial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        experiments.run(small, "parts")
    assert experiments.run(small, "parts").table.read_text() == whole.table.read_text()
    assert experiments.run(small, "parts", trials=2).rows[0]["trials"] == 2
    assert started == [0, 1, 2, 2] and len(json.loads((small.parent / "parts/trials.json").read_text())["trials"]) == 3


def test_trials_of_other_settings_are_neither_used_nor_lost(small):
    first, saved = experiments.run(small, trials=1), small.parent / "results/small/trials.json"
    before = saved.read_text()
    small.write_text("seed = 5" + SMALL)
    with pytest.raises(ConfigError, match="another 'seed'"):
        experiments.run(small)
    assert saved.read_text() == before
    saved.write_text(before[:50])
    with pytest.raises(ConfigError, match="damaged"):
        experiments.run(small)
    assert experiments.run(small, trials=1, restart=True).rows[1]["srer_db"] != first.rows[1]["srer_db"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "unknown key 'trails' at the top level; did you mean 'trials'"),
        ("trials = 3", "", "'trials' is missing"),
        ("trials = 3", "trials = 3.0", "'trials' at the top level must be an integer"),
        ("trials = 3", "trials = true", "'trials'"),
        ("trials = 3", "trials = = 3", "not a TOML file"),
        ("rank", "rnak", r"unknown key 'rnak' in \[problem\]"),
        ("rank = 2", "rank = 8", "'rank' .* from 1 to 7"),
        ("rank = 2", "rank = [1, 2]", "both lists"),
        ("0.6", '"0.6"', "'fraction'"),
        ("0.6", '1.5\noperator = "entries"', "'fraction' .* at most 1"),
        ("[20, 30]", "[]", "'smnr_db'"),
        ("[20, 30]", "[20, nan]", "'smnr_db'"),
        ("[8, 10]", "[8]", "'shape'"),
        ('"sinusoids"', '"gaussian"', "'structure' in curve 1"),
        ('"ale"', '"alee"', "'method' in curve 2"),
        ('"ale"', '["ale"]', "'method' in curve 2"),
        ('"adls"', '"ale"', "'structure' is missing in curve 3"),
        ('"crb"', '"crb"\ntol = 1', "unknown key 'tol' in curve 1"),
        ("max_iter", "maxiter", "unknown key 'maxiter' in curve 3"),
        ("mu = 3", "nu = 3", "unknown key 'nu' in the settings in curve 3"),
        ("mu = 3", "mu = -3", "in curve 3, mu must be"),
        ('label = "bound"', 'label = "ADLS"', "two curves"),
        ('"bound"]]', '"CRB"]]', "'compare'"),
    ],
)
def test_a_bad_key_is_named(small, old, new, message):
    small.write_text(SMALL.replace(old, new, 1))
    with pytest.raises(ConfigError, match=message):
        experiments.run(small)
    assert not (small.parent / "results").exists()


def test_the_standard_error_matches_the_spread_of_repeated_runs():
    random = np.random.default_rng(0)
    signal = random.exponential(size=(400, 200))
    values, errors = np.array([report.decibels(s, s * random.chisquare(8, 200)) for s in signal]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_the_configs_hold_the_papers_figure():
    loaded = {path.stem: config.load(path) for path in (ROOT / "configs").glob("*.toml")}
    a, b = loaded["figure1a"], loaded["figure1b"]
    assert [(p.fraction, p.smnr_db) for p in a.points] == [(0.2, level) for level in (5, 10, 15, 20)]
    assert [(p.m, p.smnr_db) for p in b.points] == [(640 * k, 15) for k in (1, 2, 3, 4, 5)]
    assert a.curves == b.curves and a.trials == b.trials == 500 and not any(curve.ridge for curve in a.curves)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_ale_and_adls_are_near_the_bound_and_ahead_of_als():
    """A small version of the paper's setting, with one A for all draws so that they run as a batch."""
    shape, A = (20, 20), experiments.gaussian_operator((20, 20), 320, dtype=torch.float32)
    X = torch.stack([experiments.prony_hankel(shape, 2, seed=seed) for seed in range(100)])
    X = X / X.norm(dim=(1, 2), keepdim=True)
    y = torch.stack([experiments.measure(A, one.float(), 15, seed=seed)[0] for seed, one in enumerate(X)])
    bound = torchlr.crb(A, X[:10], 2, variance=10**-1.5 / 320, structure="hankel").srer_db.mean()
    als, ale, adls = (
        torchlr.srer(
            X, torchlr.recover(A, y, 2, shape=shape, structure="hankel", method=method, max_iter=40), pooled=True
        )
        for method in ("als", "ale", "adls")
    )
    assert abs(ale - bound) < 1.5 and abs(adls - bound) < 1.5 and min(ale, adls) > als + 1
