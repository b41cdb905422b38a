"""Problems whose factors are too tall to copy freely: how many copies are held, and that the answers stay right."""

import numpy as np
import pytest
import torch
from draws import error, holed, low_rank, normal

import torchlr
from torchlr import Status
from torchlr.backends.compiled import arrays, layout
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.core.memory import quick_empty
from torchlr.linalg.factors import column_power, largest_entries, quadratic_forms
from torchlr.model.priors.base import Ridge
from torchlr.model.standardisation import examine
from torchlr.solvers.als import ALS

TALL = 2**14 + 50


def sampled(rng, n1, n2, rank, entries, problems=1):
    """The operator, its measurements and the true factors."""
    left, right = (torch.tensor(normal(rng, problems, n, rank)).float() for n in (n1, n2))
    A = torchlr.Sampling(rng.integers(n1, size=entries), rng.integers(n2, size=entries), (n1, n2))
    return A, (left[:, A.rows] * right[:, A.cols]).sum(-1), (left, right)


@pytest.mark.parametrize(("rank", "most"), [(10, 3), ("auto", 4)])
def test_sweeps_hold_three_factors(rng, monkeypatch, rank, most):
    """A search for the rank holds one more while it widens its fit."""
    (A, y, _), held, allocate = sampled(rng, TALL, TALL + 9, 10, 80 * TALL), [], arrays.empty_table

    def live():
        return sum(memory.size for memory in arrays._TABLES.values()) / (16 * TALL)

    def counted(shape, dtype):
        table = allocate(shape, dtype)
        held.append(live())
        return table

    for module in (arrays, layout):
        monkeypatch.setattr(module, "empty_table", counted)
    before, fit = live(), torchlr.recover(A, y[0], rank)
    assert fit.rank == 10 and fit.residual < 1e-5
    assert 3 <= max(held) - before < most + 0.1


@pytest.mark.parametrize("failing", ["first half", "second half", "basis"])
def test_a_sweep_that_breaks_down_leaves_the_last_sound_fit(rng, compiled, monkeypatch, failing):
    X = low_rank(rng, 90, 60, 2)
    M, options = (
        torch.tensor(holed(rng, X + 0.1 * normal(rng, 90, 60), 3000)),
        {"method": "als", "ridge": 0.1, "tol": 0},
    )
    sweeps, solve, update = [], CompiledMisfit.solve, Ridge.update

    def broken_solve(self, side, *arguments):
        new, loss = solve(self, side, *arguments)
        return new * (torch.nan if len(sweeps) == 3 and failing == ("second half", "first half")[side] else 1), loss

    def broken_update(self, *arguments):
        (left, right), new = update(self, *arguments)
        return (left * (torch.nan if len(sweeps) == 3 and failing == "basis" else 1), right), new

    monkeypatch.setattr(CompiledMisfit, "solve", broken_solve)
    monkeypatch.setattr(Ridge, "update", broken_update)
    with pytest.warns(torchlr.RecoveryWarning):
        fit = torchlr.complete(M, 2, max_iter=9, callback=sweeps.append, **options)
    assert fit.status == Status.DIVERGED and fit.iterations == 3
    assert error(fit.matrix(), sweeps[2].matrix()) < 1e-3


def test_a_checkpoint_with_no_iterations_left_takes_no_sweep(rng, compiled, tmp_path):
    M = torch.tensor(holed(rng, low_rank(rng, 90, 60, 4) + 0.3 * normal(rng, 90, 60), 1500))
    options = {"method": "als", "ridge": 0.1, "tol": 0, "max_iter": 1, "checkpoint": tmp_path / "fit.pt"}
    first, again = (torchlr.complete(M, 4, **options) for _ in range(2))
    assert again.iterations == 1 and error(again.matrix(), first.matrix()) < 1e-12


def test_a_batch_of_tall_problems_is_started_as_each_is_alone(rng):
    A, y, _ = sampled(rng, TALL, 9000, 2, 30 * TALL, problems=2)
    both, alone = torchlr.recover(A, y, 2), torchlr.recover(A, y[1], 2)
    assert (both.residual < 1e-5).all()
    assert error(both.left[1], alone.left) < 1e-4


def test_tall_factors_are_read_in_pieces(rng, put, is_complex):
    factor, root = (normal(rng, 2, n, 3, is_complex=is_complex) for n in (2 * TALL, 3))
    matrix = root @ root.conj().swapaxes(1, 2)
    largest = np.take_along_axis(factor, abs(factor).argmax(1)[:, None], 1)
    assert error(column_power(put(factor)), (abs(factor) ** 2).sum(1)) < 1e-12
    assert error(largest_entries(put(factor)), largest) == 0
    expected = np.einsum("bni,bij,bnj->bn", factor.conj(), matrix, factor).real
    assert error(quadratic_forms(put(factor), put(matrix)), expected) < 1e-12


def test_forced_offsets_centre_on_the_weighted_mean(rng, is_complex):
    values, weights = 3 + normal(rng, 2, 500, is_complex=is_complex), rng.uniform(0.5, 2, (2, 500))
    A = torchlr.Sampling(rng.integers(30, size=(2, 500)), rng.integers(20, size=(2, 500)), (30, 20))
    units, wanted = examine(
        A.weighted(torch.tensor(weights)), torch.tensor(values * weights), scales=False, offsets=True
    )
    assert wanted.all()
    assert error(units.centres[0] + units.centres[1], np.average(values, 1, weights, keepdims=True)) < 1e-12


def test_autograd_follows_a_copy_into_huge_pages(is_complex):
    values = torch.randn(2, 2**20, dtype=torch.complex64 if is_complex else torch.float32, requires_grad=True)
    copy = quick_empty(values).copy_(values).mul_(3)
    copy.real.sum().backward()
    assert torch.equal(copy, 3 * values) and (values.grad == 3).all()


def test_a_search_leaves_a_width_that_is_plainly_too_narrow(rng, monkeypatch):
    (A, y, _), widths, step = sampled(rng, 6000, 5000, 11, 600_000), [], ALS.step

    def recorded(self, problem, *arguments):
        widths.append(problem.rank)
        assert problem.unweighted is None  # the missing columns are not taken for uneven noise
        return step(self, problem, *arguments)

    monkeypatch.setattr(ALS, "step", recorded)
    fit = torchlr.recover(A, y[0] + 0.1 * torch.tensor(normal(rng, 600_000)).float())
    assert fit.rank == 11 and float(fit.noise) == pytest.approx(0.1, rel=0.02)
    assert 1 <= widths.count(8) <= 3
