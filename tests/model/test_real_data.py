"""Offsets, units, noise levels and features, on small problems that have them by construction."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from draws import array, error, holed, low_rank, normal

import torchlr
from torchlr.backends.sampled import SampledMisfit
from torchlr.model.noise_levels import NoiseLevels
from torchlr.model.pattern import is_uneven, pattern_features


def rmse(fit, X, where):
    return np.sqrt(np.mean(abs(array(fit.matrix()) - X)[where] ** 2))


def table(rng, offset=0.0, is_complex=False):
    X = offset + normal(rng, 100, 2, is_complex=is_complex) @ normal(rng, 2, 8, is_complex=is_complex)
    X += 0.1 * normal(rng, 100, 8, is_complex=is_complex)
    return X, holed(rng, X, 680)


@pytest.mark.parametrize(("offset", "rank"), [(0, 2), (101325, 3)])
def test_a_narrow_table_gives_its_rank_and_its_noise(rng, put, offset, rank, is_complex):
    for X, M in (table(rng, offset, is_complex) for _ in range(3)):
        fit = torchlr.complete(put(M))
        assert (fit.rank, fit.left.shape[-1], fit.status) == (rank, rank, 0)
        assert rmse(fit, X, np.isnan(M)) < 0.2 and float(fit.noise) == pytest.approx(0.1, rel=0.15)
        assert float(fit.residual) == pytest.approx(error(array(fit.matrix())[~np.isnan(M)], X[~np.isnan(M)]), rel=0.05)


@pytest.mark.parametrize("transposed", [False, True])
def test_units_do_not_change_the_fills(rng, transposed):
    X = low_rank(rng, 150, 12, 3) * np.geomspace(0.1, 1e3, 12) + 0.02 * np.geomspace(0.1, 1e3, 12) * normal(
        rng, 150, 12
    )
    X[:, 4] = 7
    M, offsets, scales = holed(rng, X, 1450), rng.uniform(-1e5, 1e5, 12), 10 ** rng.uniform(-3, 3, 12)
    plain, other = (
        torchlr.complete(M.T).fill(M.T).T if transposed else torchlr.complete(M).fill(M)
        for M in (M, M * scales + offsets)
    )
    units = np.maximum(X.std(0), 1e-2)
    assert abs(((other - offsets) / scales - plain) / units).max() < 1e-3
    assert np.sqrt(np.mean(((plain - X) / units)[np.isnan(M)] ** 2)) < 0.1


@pytest.mark.parametrize(("kind", "rank"), [("positive", 3), ("columns", 4), ("both", 5)])
def test_offsets_take_columns_only_where_the_others_do_not_span_them(rng, kind, rank):
    X = (
        rng.random((70, 3)) @ rng.random((3, 50))
        + (kind != "positive") * normal(rng, 50)
        + (kind == "both") * normal(rng, 70, 1)
    )
    fit = torchlr.complete(holed(rng, X, 2400))
    assert fit.rank == rank and error(fit.matrix(), X) < 1e-7


@pytest.mark.parametrize("method", ["auto", "adls", "gauss_newton"])
def test_offsets_beside_a_ridge_minimise_the_stated_objective(rng, method, is_complex):
    X = low_rank(rng, 14, 11, 2, is_complex) + 30 + normal(rng, 14, 1) + normal(rng, 11) + 0.1 * normal(rng, 14, 11)
    fit = torchlr.complete(X, 2, offsets=True, ridge=0.5, method=method, tol=1e-10)
    means = X.mean(0) + X.mean(1, keepdims=True) - X.mean()
    u, s, vh = np.linalg.svd(X - means)
    assert fit.rank == 4 and error(array(fit.matrix()) - means, u[:, :2] * (s[:2] - 0.5) @ vh[:2]) < 1e-6


def test_an_integer_rank_and_a_numeric_ridge_add_nothing(rng):
    X, M = table(rng, 50)
    assert torchlr.complete(M, 2).left.shape == (100, 2)
    u, s, vh = np.linalg.svd(X * np.geomspace(1, 1e3, 8))
    fit = torchlr.complete(X * np.geomspace(1, 1e3, 8), 2, ridge=3.0, tol=1e-11)
    assert error(fit.matrix(), u[:, :2] * (s[:2] - 3) @ vh[:2]) < 1e-7


def test_learned_noise_levels_nearly_match_stated_ones(rng):
    X, deviations = low_rank(rng, 90, 70, 2), 0.1 * np.outer(rng.lognormal(0, 0.7, 90), rng.lognormal(0, 0.7, 70))
    M = holed(rng, X + deviations * normal(rng, 90, 70), 4000)
    learned, told, plain = (
        error(torchlr.complete(M, 2, **o).matrix(), X) for o in ({}, {"variance": deviations**2}, {"variance": 1})
    )
    assert learned < 1.25 * told and learned < 0.6 * plain


@pytest.mark.parametrize(("spread", "differ"), [(0, False), (0.03, False), (0.3, True)])
def test_noise_levels_are_learned_only_where_they_differ_enough_to_matter(rng, spread, differ):
    entries = torch.full((1, 5000), 2000.0)
    squares = torch.tensor(rng.chisquare(2000, entries.shape) * rng.lognormal(0, spread, entries.shape)).float()
    levels = NoiseLevels.equal(entries, torch.tensor([False])).updated(
        squares=squares,
        leverage=0 * entries,
        entries=entries,
        variance=torch.ones(1),
        parts=1,
        due=torch.tensor([True]),
    )[0]
    assert bool(levels.differ) == differ


def test_columns_weaker_than_the_noise_edge_are_kept_where_they_predict(rng):
    X = normal(rng, 600, 30) * np.arange(1, 31) ** -0.7 @ normal(rng, 30, 400)
    seen = rng.random(X.shape) < np.outer(rng.lognormal(0, 0.7, 600), rng.lognormal(0, 1, 400)) / 15
    M = np.where(seen, X + 1.5 * normal(rng, 600, 400), np.nan)
    with pytest.warns(torchlr.RecoveryWarning, match="unobserved"):
        M[0] = np.nan
        chosen, clear = torchlr.complete(M), torchlr.complete(M, ridge=5.0)
    assert chosen.rank > clear.rank and rmse(chosen, X, ~seen) < rmse(clear, X, ~seen)


def described(rng, width=5):
    features = normal(rng, 300, width) * (rng.random((300, width)) < 5 / width)
    X = (features[:, :5] @ normal(rng, 5, 2) + 0.1 * normal(rng, 300, 2)) @ normal(rng, 2, 40) + 3
    M = holed(rng, X + 0.1 * normal(rng, *X.shape), 3000)
    M[:30] = np.nan
    return X, M, features


@pytest.mark.parametrize("form", ["dense", "units", "sparse", "wide"])
def test_a_row_with_features_and_no_entries_gets_a_real_prediction(rng, form, tmp_path):
    X, M, features = described(rng)
    features = features * [1e-3, 1, 1e4, 1, 1] + 2000 if form == "units" else features
    features = sp.csr_array(features) if form == "sparse" else features
    features = sp.hstack([features, sp.random(300, 600, 0.003, random_state=0)]).tocsr() if form == "wide" else features
    torchlr.complete(M, row_features=features).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    assert fit.status == 0 and error(fit.matrix()[:30] - 3, X[:30] - 3) < 0.12
    assert error(fit.fold_in(rows=M[:30], features=features[:30]).matrix(), fit.matrix()[:30]) < 0.01
    transposed = torchlr.complete(M.T, col_features=features)
    assert error(transposed.matrix().T[:30] - 3, X[:30] - 3) < 0.12


def test_useless_features_cost_little(rng):
    X, M, _ = described(rng)
    plain, misled = (torchlr.complete(M[30:], row_features=f) for f in (None, normal(rng, 270, 20)))
    assert error(misled.matrix(), X[30:]) < 1.03 * error(plain.matrix(), X[30:])


@pytest.mark.parametrize("density", [0.01, 0.2])
def test_a_random_pattern_gives_no_features_however_uneven(rng, density):
    chance = density * rng.lognormal(-0.6, 1.1, (900, 1)) * rng.lognormal(-2, 2, 500)
    rows, cols = np.nonzero(rng.random(chance.shape) < chance)
    operator = torchlr.Sampling(torch.tensor(rows)[None], torch.tensor(cols)[None], chance.shape)
    misfit = SampledMisfit(operator, torch.ones(1, len(rows)))
    assert is_uneven(misfit)
    assert pattern_features(misfit, seed=0) is None


def test_an_informative_pattern_predicts(rng, monkeypatch):
    groups = rng.integers(4, size=500), rng.integers(4, size=400)
    X = 2 * normal(rng, 4, 4)[groups[0]][:, groups[1]]
    chance = np.where(groups[0][:, None] == groups[1], 0.06, 0.004) * rng.lognormal(0, 0.7, (500, 1))
    M = np.where(rng.random(X.shape) < chance, X + normal(rng, *X.shape), np.nan)
    with pytest.warns(torchlr.RecoveryWarning):
        used = torchlr.complete(M)
        monkeypatch.setattr("torchlr.api.modelling.pattern_features", lambda *_: None)
        assert error(used.matrix(), X) < 0.85 * error(torchlr.complete(M).matrix(), X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row_features": np.ones((99, 2))}, r"row_features must have shape \(100, k\)"),
        ({"col_features": np.full((8, 2), np.nan)}, "col_features must be finite"),
        ({"row_features": np.ones((100, 2)), "ridge": 1.0}, 'need ridge="auto"'),
        ({"offsets": "yes"}, "offsets"),
        ({"offsets": True, "structure": "hankel"}, "without structure"),
    ],
)
def test_bad_options_are_named(rng, options, message):
    with pytest.raises(ValueError, match=message):
        torchlr.complete(table(rng)[1], **options)


def test_each_problem_of_a_mixed_batch_gets_its_own_model(rng):
    X = [low_rank(rng, 80, 20, 2) + 0.05 * normal(rng, 80, 20) for _ in range(3)]
    M = np.stack([holed(rng, X[0], 700), holed(rng, X[1] + 40, 700), holed(rng, X[2] * np.geomspace(1, 1e4, 20), 1200)])
    fit, every = torchlr.complete(M), (np.arange(80)[:, None], np.arange(20))
    for k, alone in enumerate(map(torchlr.complete, M)):
        assert fit.rank[k] == alone.rank and error(fit.matrix()[k], alone.matrix()) < 1e-6
        assert error(fit.stderr(*every)[k], alone.stderr(*every)) < 1e-5
        assert error(fit.fold_in(rows=M[:, :4]).matrix()[k], alone.fold_in(rows=M[k, :4]).matrix()) < 1e-5


@pytest.mark.parametrize("options", [{"rank": 2, "offsets": True, "ridge": 0.3}, {}], ids=["ridge", "defaults"])
def test_the_gradient_passes_through_offsets_and_units(rng, options):
    X = low_rank(rng, 90, 12, 2) * rng.uniform(1, 3, 12) + 5 * normal(rng, 12) + 0.05 * normal(rng, 90, 12)
    X, mask, direction, weights = map(torch.tensor, (X, rng.random(X.shape) < 0.8, *normal(rng, 2, 90, 12)))

    def value(X):
        return (torchlr.complete(X, mask=mask, tol=1e-9, **options).matrix() * weights).sum()

    (gradient,) = torch.autograd.grad(value(X.requires_grad_()), X)
    with torch.no_grad():
        for along in (direction + weights, weights.mean(0).expand_as(X)):
            expected = (value(X + 1e-4 * along) - value(X - 1e-4 * along)) / 2e-4
            assert float((gradient * along).sum()) == pytest.approx(float(expected), rel=1e-4 if options else 0.05)


def test_a_table_resumes_and_warm_starts_in_its_own_units(rng, tmp_path):
    X, M = table(rng, 1e4)
    M, X = M * np.geomspace(1, 1e3, 8), X * np.geomspace(1, 1e3, 8)
    first = torchlr.complete(M, checkpoint=tmp_path / "state.tlr")
    for again in (torchlr.complete(M, checkpoint=tmp_path / "state.tlr"), torchlr.complete(M, init=first)):
        errors = [((array(fit.matrix()) - X) / X.std(0))[np.isnan(M)].std() for fit in (again, first)]
        assert errors[0] < 1.03 * errors[1] and again.iterations < 10


def test_a_checkpoint_is_tied_to_the_values_of_its_features(rng, tmp_path):
    M = table(rng, 0)[1]
    features = rng.standard_normal((len(M), 2))
    torchlr.complete(M, row_features=features, checkpoint=tmp_path / "state.tlr")
    assert torchlr.complete(M, row_features=features.copy(), checkpoint=tmp_path / "state.tlr").converged
    with pytest.raises(ValueError, match="another row_features"):
        torchlr.complete(M, row_features=features[::-1].copy(), checkpoint=tmp_path / "state.tlr")


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_a_table_whose_squares_are_out_of_range_reports_its_noise(rng, size):
    M = table(rng, 10)[1] * np.geomspace(1, 1e3, 8)
    plain, scaled = torchlr.complete(M), torchlr.complete(M * size)
    assert float(scaled.noise) / size == pytest.approx(float(plain.noise), rel=1e-3)
    assert float(scaled.residual) == pytest.approx(float(plain.residual), rel=1e-3)
    assert float(scaled.stderr([0], [7])) / size == pytest.approx(float(plain.stderr([0], [7])), rel=1e-3)


def test_offsets_do_not_move_the_fills_of_a_table_without_a_gap():
    X = pytest.importorskip("sklearn.datasets").load_wine().data
    for rng in map(np.random.default_rng, range(3)):
        M, offsets = np.where(rng.random(X.shape) < 0.2, np.nan, X), rng.uniform(-1e5, 1e5, 13)
        plain, moved = (torchlr.complete(data).fill(data) for data in (M, M + offsets))
        assert np.abs((moved - offsets - plain) / X.std(0)).max() < 1e-3


def test_a_rare_value_does_not_throw_off_the_fills_of_its_row():
    X = pytest.importorskip("sklearn.datasets").load_digits().data  # some pixels are set in one or two images
    hidden, units = np.random.default_rng(1).random(X.shape) < 0.2, np.where(X.std(0) > 0, X.std(0), 1)
    M = np.where(hidden, np.nan, X)
    errors = (torchlr.complete(M).fill(M) - X) / units
    assert np.sqrt(np.mean(errors[hidden] ** 2)) < 0.777  # IterativeImputer's
