"""The two promises: programs written for a release keep working, and what they stored still opens."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import released
import torch
from draws import error, holed, low_rank, normal, structured

import torchlr

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("name", "ridge", "other"), [("ridge", 0.1, "auto"), ("ridge", 0.1, 5), ("learned", "auto", 5)]
)
def test_its_checkpoints_resume_under_their_own_ridge_only(tmp_path, name, ridge, other):
    path = shutil.copy(FIXTURES / f"format1_checkpoint_{name}.tlr", tmp_path)
    M, before = released.table(), torchlr.load(path)
    with pytest.raises(ValueError, match="another ridge"):
        torchlr.complete(M, 2, ridge=other, checkpoint=path)
    fit = torchlr.complete(M, 2, ridge=ridge, checkpoint=path)
    assert fit.converged and torch.equal(fit.history[:2], before.history)
    assert error(fit.matrix(), torchlr.complete(M, 2, ridge=ridge).matrix()) < 1e-3


@pytest.mark.parametrize("name", ["labelled", "robust"])
def test_its_saved_fits_give_the_same_error_bars_and_new_rows(name):
    fit, expected = torchlr.load(FIXTURES / f"format1_{name}.tlr"), np.load(FIXTURES / "format1_answers.npz")
    if name == "labelled":
        found = released.answers(fit, released.labelled_table(), features=released.row_features()[:3])
        assert fit.predict(row_labels="site 7", col_labels="c") == fit.predict(7, 2)
    else:
        found = released.answers(fit, released.spoiled_table())
        assert np.flatnonzero(fit.outliers).tolist() == [43, 227, 518]
    for key, values in found.items():
        assert error(values, expected[f"{name}_{key}"]) < 1e-8


def test_its_saved_fit_with_a_ridge_gives_the_same_new_rows():
    new = torchlr.load(FIXTURES / "format1_ridge.tlr").fold_in(rows=released.table()[:3])
    assert error(new.matrix(), np.load(FIXTURES / "format1_answers.npz")["ridge_folded"]) < 1e-8


def test_its_checkpoint_of_a_table_with_features_resumes(tmp_path):
    path, M = shutil.copy(FIXTURES / "format1_checkpoint_table.tlr", tmp_path), released.labelled_table()
    before = torchlr.load(path)
    fit = torchlr.complete(M, row_features=released.row_features(), checkpoint=path)
    assert fit.converged and fit.iterations > before.iterations
    assert error(fit.fill(M) / M.std(), before.fill(M) / M.std()) < 0.01


def test_its_state_dict_loads_and_gives_the_same_output():
    saved, layer, M = (
        torch.load(FIXTURES / "format1_layer.pt", weights_only=True),
        released.layer(9.0),
        released.table(),
    )
    layer.load_state_dict(saved["state"], strict=True)
    assert error(layer(M[~np.isnan(M)]), saved["output"]) < 1e-4


def test_a_program_that_uses_every_name_for_matrices(rng, tmp_path):
    X = torch.tensor(low_rank(rng, 14, 11, 2))
    M, seen = holed(rng, X.numpy(), 120), []
    options = {"tol": None, "max_iter": 400, "seed": 1, "progress": False, "gradient": "auto", "init": None}
    checkpoint = torchlr.Checkpoint(tmp_path / "state.tlr", every=60.0)
    fit = torchlr.complete(M, 2, mask=~np.isnan(M), callback=seen.append, checkpoint=checkpoint, **options)
    assert isinstance(fit, torchlr.Result) and seen and fit.status == torchlr.Status.CONVERGED and fit.converged
    assert (fit.shape, fit.structure, fit.signal, fit.rank, len(fit.history)) == (
        (14, 11),
        None,
        None,
        2,
        fit.iterations,
    )
    assert torchlr.nmse(X, fit) < 1e-12 and torchlr.srer(X, (fit.left, fit.right)) > 120 and fit.residual < 1e-6
    assert torchlr.smnr(X, X.flatten() / 10) == pytest.approx(20) and fit.noise < 1e-6
    assert error(fit.predict([0, 1], [2, 3]), X[[0, 1], [2, 3]]) < 1e-6
    assert error(fit.fold_in(rows=M[:3]).matrix(), X[:3]) < 1e-6
    fit.metadata["note"] = 1
    fit.save(tmp_path / "fit.tlr")
    assert torchlr.load(tmp_path / "fit.tlr", device="cpu").metadata == {"note": 1}
    assert torchlr.complete(M, "auto").rank == 2

    dense, (rows, cols) = torch.tensor(normal(rng, 130, 154)), np.nonzero(~np.isnan(M))
    own = torchlr.LinearOperator(lambda X: dense @ X.flatten(), lambda v: (v @ dense).reshape(14, 11), (14, 11))
    operators = own, torchlr.Sampling(rows, cols, (14, 11)), torchlr.Fourier(rows, cols, (14, 11), real=True)
    operators += (torchlr.RankOne(normal(rng, 200, 14), normal(rng, 200, 11)),)
    methods = torchlr.ALS(cg_tol=0.1, cg_steps=8), torchlr.GaussNewton(), "auto", "auto"
    for A, method in zip(operators, methods, strict=True):
        assert torchlr.check_adjoint(A, dtype=torch.float64) < 1e-8
        assert error(torchlr.recover(A, A.forward(X), 2, method=method, variance=2.0).matrix(), X) < 1e-6
    layer = torchlr.nn.LowRankRecovery(dense, 2, shape=(14, 11), order="C", covariance=np.eye(130))
    assert error(layer(dense @ X.flatten()), X) < 1e-6
    bound = torchlr.crb(dense, X, 2, variance=0.01)
    assert isinstance(bound, torchlr.Bound) and 0 < bound.value < 1 and bound.reason is None
    with pytest.warns(torchlr.RecoveryWarning):
        assert torchlr.complete(M, 2, max_iter=1).status == torchlr.Status.MAX_ITER
    assert all(map(callable, (torchlr.distributed.complete, torchlr.distributed.recover, torchlr.experiments.run)))


def test_a_program_that_uses_every_name_for_structures(rng):
    X, A = structured(rng, "hankel", 7, 6), normal(rng, 36, 42)
    basis = np.add.outer(np.arange(7), np.arange(6)) == np.arange(12)[:, None, None]
    units = torch.tensor(basis / np.sqrt(basis.sum((1, 2), keepdims=True)))
    projection = torchlr.Projection(lambda X: torch.einsum("kij,kab,ab->ij", units, units, X))
    for structure, method in (
        ("hankel", torchlr.ALE(update="least_squares", start="svd")),
        (torchlr.LinearStructure(basis * 1.0), torchlr.ADLS(mu=None, lam=None, dual_step=1.0)),
        (projection, "auto"),
    ):
        fit = torchlr.recover(A, A @ X.ravel(), 2, shape=(7, 6), structure=structure, method=method, ridge=0.0)
        assert error(fit.matrix(), X) < 1e-6

    x = np.cos(0.3 * np.arange(70))
    fit = torchlr.recover_signal(holed(rng, x[:60], 40), 2, window=20)
    modes = fit.modes(interval=0.5)
    assert isinstance(modes, torchlr.Modes) and float(modes.frequency[0]) == pytest.approx(0.3 / np.pi)
    assert error(fit.signal, x[:60]) < 1e-8 and error(fit.forecast(10), x[60:]) < 1e-8
