"""Going on from a fit: warm starts, labels that it has not seen, and draws."""

import numpy as np
import pandas as pd
import pytest
import torch
from draws import error
from scipy import signal

import torchlr
from torchlr.cli import main
from torchlr.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
X = pd.DataFrame(3 + RNG.normal(size=(70, 2)) @ RNG.normal(size=(2, 50))).add_prefix("u", axis=0).add_prefix("i")
M = (X + 0.3 * RNG.normal(size=X.shape)).mask(RNG.random(X.shape) < 0.6)
TODAY, YESTERDAY = M.iloc[:2:-1, 2:].sample(frac=1, axis=1, random_state=0), M.iloc[:64, :46]


def long(table):
    return table.rename_axis(index="user", columns="item").stack().dropna().rename("rating").reset_index()


@pytest.fixture(scope="module")
def fit():
    return torchlr.complete(YESTERDAY)


@pytest.mark.parametrize("form", [long, pd.DataFrame])
@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"rank": 3, "ridge": 0.3}, {"loss": "robust"}])
def test_a_warm_start_takes_new_dropped_and_reordered_labels(form, options):
    earlier = torchlr.complete(form(YESTERDAY), **options)
    cold, warm = (torchlr.complete(form(TODAY), init=init, **options) for init in (None, earlier))
    truth = X.loc[cold.row_labels, cold.col_labels].to_numpy()
    assert warm.converged and error(warm.matrix(), truth) < 1.03 * error(cold.matrix(), truth)


def test_the_learned_prior_is_carried_over_through_a_file(fit, tmp_path):
    fit.save(tmp_path / "fit.tlr")
    cold, warm = torchlr.complete(TODAY), torchlr.complete(TODAY, init=torchlr.load(tmp_path / "fit.tlr"), max_iter=1)
    assert error(warm.matrix(), cold.matrix()) < 0.01 and abs(warm.noise / cold.noise - 1) < 0.05


def test_a_warm_start_finds_a_new_component(fit):
    changed = YESTERDAY + np.outer(np.cos(np.arange(64)), np.sin(np.arange(46))) * 3
    assert torchlr.complete(changed, init=fit).noise < 0.35


def test_starts_without_labels_grow_at_the_end_and_others_are_matched_or_refused(fit):
    options = {"rank": 3, "ridge": 0.01, "max_iter": 1, "tol": 0}
    whole = X.to_numpy()
    assert (
        error(torchlr.complete(whole, init=torchlr.complete(whole[:60], 3, ridge=0), **options).matrix(), whole) < 0.02
    )
    named = X.rename_axis(index="user", columns="item")
    for init in (named.iloc[::-1].T, torchlr.complete(named.iloc[::-1].T, 3, ridge=0)):
        assert error(torchlr.complete(named.where(M.notna()), init=init, **options).matrix(), whole) < 0.01
    with pytest.raises(ValueError, match="init has none of M's rows and columns"):
        torchlr.complete(M.T, init=fit)


def test_an_unknown_label_gets_the_prior(fit):
    asked = {"row_labels": [["u3"], ["new"]], "col_labels": ["i5", "new"]}
    with pytest.raises(ValueError, match="has no row 'new'"):
        fit.predict(**asked)
    predicted, fitted = fit.predict(**asked, unknown="prior"), fit.matrix()
    wanted = torch.tensor([[fitted[3, 5], fitted[3].mean()], [fitted[:, 5].mean(), fitted.mean()]])
    assert predicted.tolist() == [pytest.approx(row, abs=0.02) for row in wanted.tolist()]
    assert fit.predict([[3], [64]], [5, 99], unknown="prior").equal(predicted)
    low, high = fit.interval(range(64), 46, 0.6827, unknown="prior")  # one deviation
    assert ((high - low) / 2).tolist() == pytest.approx((fitted.var(1) + fit.noise**2).sqrt().tolist(), rel=0.15)
    assert fit.stderr(64, range(46), unknown="prior").mean() == pytest.approx(float(fitted.std(0).mean()), rel=0.1)


def test_the_command_goes_on_from_a_saved_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    long(YESTERDAY).to_csv("old.csv", index=False), long(TODAY).to_csv("new.csv", index=False)
    assert main(["complete", "old.csv", "-o", "fit.tlr"]) == 0
    assert main(["predict", "fit.tlr", "--at", "u69", "i5", "--unknown", "prior", "--interval", "-o", "a.csv"]) == 0
    assert pd.read_csv("a.csv").iloc[0, :3].tolist() == ["u69", "i5", pytest.approx(X["i5"][:64].mean(), abs=0.2)]
    assert main(["complete", "new.csv", "--init", "fit.tlr", "--max-iter", "2", "-o", "fit.tlr"]) == 0
    assert error(torchlr.load("fit.tlr").fill(TODAY).to_numpy(), X.loc[TODAY.index, TODAY.columns].to_numpy()) < 0.08


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("loss", ["squares", "robust"])
def test_draws_of_a_matrix_agree_with_its_intervals(dtype, loss, rng):
    def normal(*shape):
        return rng.standard_normal((*shape, 2)) @ np.array([1, 1j if dtype is complex else 0])

    values = normal(30, 2) @ normal(2, 20) + 0.3 * normal(30, 20)
    values[holes := rng.random(values.shape) < 0.3] = np.nan
    fit = torchlr.complete(values, loss=loss)
    tables = np.stack(fit.sample(values, 200))
    assert (tables[:, ~holes] == values[~holes]).all()
    low, high = (end.real for end in fit.fill_interval(values, 0.8))
    assert ((low < tables.real) & (tables.real < high))[:, holes].mean() == pytest.approx(0.8, abs=0.02)
    assert np.array_equal(fit.sample(values, 2)[1], tables[1]) and not np.array_equal(
        fit.sample(values, 1, seed=1)[0], tables[0]
    )


def test_the_holes_of_a_row_are_drawn_together(fit):
    new = pd.DataFrame([[X.iloc[65, 0]] + [np.nan] * 45], ["new"], YESTERDAY.columns)
    rows = pd.concat(fit.fold_in(rows=new).sample(new, 200)).to_numpy()
    sizes = np.linalg.svd(rows - rows.mean(0), compute_uv=False)
    assert sizes[0] > 5 * sizes[3]
    pairs = pd.DataFrame({"user": ["u1", "u1"], "item": ["i1", "i2"], "rating": [np.nan, 2.0]})
    first, second = torchlr.complete(long(YESTERDAY)).sample(pairs, 2)
    assert first["rating"][0] != second["rating"][0] and first["rating"][1] == 2


def test_imputed_tables_keep_the_covariance(rng):
    covariance = 0.6 ** abs(np.subtract.outer(np.arange(4), np.arange(4)))
    whole = rng.multivariate_normal(np.arange(4), covariance, 2000)
    holed = np.where(rng.random(whole.shape) < 0.3, np.nan, whole)
    imputer = LowRankImputer(sample_posterior=True).fit(holed)
    tables = [imputer.transform(holed) for _ in range(5)]
    assert not np.array_equal(*tables[:2])
    assert error(np.mean([np.cov(table.T) for table in tables], 0), np.cov(whole.T)) < 0.04
    assert np.array_equal(LowRankImputer(sample_posterior=True).fit_transform(holed), tables[0])


@pytest.mark.parametrize(("shape", "dtype"), [((), float), ((), complex), ((3,), float)])
def test_draws_of_a_series_wander_as_it_does(shape, dtype, rng):
    steps = rng.standard_normal((*shape, 400, 2)) @ np.array([1, 1j if dtype is complex else 0])
    x = signal.lfilter([1], [1, -0.9], steps)
    x[..., 200:240] = np.nan
    fit = torchlr.recover_signal(x, channels=bool(shape))
    drawn = np.stack(fit.sample(x, 60))
    assert (drawn[..., :200] == x[..., :200]).all()
    low, high = (end.real for end in fit.fill_interval(x, 0.8))
    assert ((low < drawn.real) & (drawn.real < high))[..., 200:240].mean() == pytest.approx(0.8, abs=0.06)
    assert np.diff(drawn.real[..., 199:241]).std() == pytest.approx(1, rel=0.25)


def test_draws_of_a_frame_go_on_past_its_end(rng):
    days = pd.date_range("2024", periods=90)
    x = pd.Series(np.cos(0.3 * np.arange(90)) + 0.1 * rng.standard_normal(90), days)
    paths = pd.concat(torchlr.recover_signal(x[:80]).sample(x[:80].reindex(days), 100), axis=1)
    assert paths[:80].eq(x[:80], axis=0).all(axis=None) and paths[80:].std(axis=1).between(0.07, 0.15).all()
