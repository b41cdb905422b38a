"""Several processes find the outliers that one finds, and each lists those among its own measurements."""

import pytest
import torch
from test_distributed import SPLITS, Team, alone, call, completion, entries, gap, parts

import torchlr


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    with Team(tmp_path_factory.mktemp("outliers"), 3) as workers:
        yield workers


def spoiled():
    rows, cols, values, X = entries()
    bad = torch.arange(len(values)) % 20 == 7
    return (rows, cols, values + 40 * bad, X), bad


def test_complete(team):
    data, bad = spoiled()
    fits = team.run(completion(data, SPLITS["empty"], loss="robust"))
    assert torch.equal(torch.cat([fit.outliers for fit in fits]), bad), fits
    assert gap(fits[0].matrix(), alone(data, loss="robust").matrix()) < 1e-6


def test_recover(team):
    generator = torch.Generator().manual_seed(0)
    A, u, v = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((70, 20), 5, 4))
    bad, X = torch.arange(70) % 10 == 3, torch.outer(u, v)
    y = A @ X.ravel() + 1e3 * bad
    shares = parts(70, SPLITS["empty"])
    fits = team.run([call(torchlr.distributed.recover, A[k], y[k], 1, shape=(5, 4), loss="robust") for k in shares])
    assert torch.equal(torch.cat([fit.outliers for fit in fits]), bad) and gap(fits[0].matrix(), X) < 1e-6


def test_the_default_loss_flags_them_on_every_process(team):
    fit = team.fit(completion(spoiled()[0], SPLITS["empty"], max_iter=20))
    assert fit.status & torchlr.Status.OUTLIERS
