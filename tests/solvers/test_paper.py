"""With CG run tight, each method takes the steps of the paper's dense algorithm."""

import numpy as np
import paper
import pytest
from draws import array, error, normal, structured

import torchlr

TIGHT = {"cg_tol": 1e-14, "cg_steps": 300}
STEPS, RANK = 5, 2


class Case:
    def __init__(self, rng, put, structure, is_complex):
        self.put, self.structure = put, structure
        self.shape = n1, n2 = (9, 9) if structure == "psd" else (9, 7)
        X = structured(rng, structure, n1, n2, is_complex)
        self.A = 3 * normal(rng, 55, n1 * n2, is_complex=is_complex)
        self.y = self.A @ paper.vec(X) + normal(rng, 55, is_complex=is_complex)
        self.init = paper.svd_factors(X + 0.3 * normal(rng, n1, n2, is_complex=is_complex), RANK)
        self.S = paper.hankel_basis(n1, n2, structure == "toeplitz")
        linear = paper.linear_projection(self.S, n1)
        self.project = {None: None, "psd": paper.psd_projection}.get(structure, linear)

    def solve(self, **options):
        data = self.put(self.A), self.put(self.y), RANK
        return torchlr.recover(*data, shape=self.shape, order="F", structure=self.structure, tol=0, **options)

    def check(self, method, reference, init=None):
        iterates = []
        self.solve(method=method, init=init, max_iter=STEPS, callback=lambda fit: iterates.append(fit.matrix()))
        assert len(iterates) == STEPS
        for ours, theirs in zip(iterates, reference, strict=False):
            # A p.s.d. result is projected once more on its way out.
            assert error(ours, self.project(theirs) if self.structure == "psd" else theirs) < 1e-8


@pytest.mark.parametrize("structure", [None, "hankel", "toeplitz", "psd"])
def test_als(rng, put, structure, is_complex):
    case = Case(rng, put, structure, is_complex)
    case.check(torchlr.ALS(**TIGHT), paper.als(case.A, case.y, *case.init, case.project), case.init)


@pytest.mark.parametrize("structure", ["hankel", "toeplitz"])
@pytest.mark.parametrize("update", ["least_squares", "columns"])
@pytest.mark.parametrize("start", ["svd", "columns"])
def test_ale(rng, put, structure, update, start, is_complex):
    case = Case(rng, put, structure, is_complex)
    case.check(torchlr.ALE(update=update, start=start), paper.ale(case.A, case.y, case.S, 9, RANK, update, start))


@pytest.mark.parametrize("structure", [None, "hankel", "toeplitz", "psd"])
def test_adls(rng, put, structure, is_complex):
    case = Case(rng, put, structure, is_complex)
    gain = np.linalg.norm(case.A) ** 2 / case.A.shape[1]
    level = np.linalg.norm(case.init[0]) ** 2 / RANK
    reference = paper.adls(case.A, case.y, *case.init, 3 * gain, 0.7 * gain * level, 0.6, case.project)
    case.check(torchlr.ADLS(mu=3, lam=0.7, dual_step=0.6, **TIGHT), reference, case.init)


@pytest.mark.parametrize("structure", [None, "hankel"])
def test_adls_starts_from_the_best_multiple_of_the_papers_start(rng, put, structure, is_complex):
    case = Case(rng, put, structure, is_complex)
    first = paper.first_estimate(case.A, case.y, case.S, 9) if structure else paper.mat(paper.herm(case.A) @ case.y, 9)
    start = np.matmul(*paper.svd_factors(first, RANK))
    image = case.A @ paper.vec(start)
    multiple = np.vdot(image, case.y).real / np.vdot(image, image).real
    assert error(case.solve(method="adls", max_iter=0).matrix(), multiple * start) < 1e-8


@pytest.mark.parametrize("method", ["auto", "als", "adls", "gauss_newton"])
@pytest.mark.parametrize("noise", ["variance", "covariance"])
def test_the_fit_is_stationary_for_the_weighted_ridge_objective(rng, put, method, noise, is_complex):
    case, ridge = Case(rng, put, None, is_complex), 4.0
    root = np.eye(55) + 0.05 * normal(rng, 55, 55, is_complex=is_complex)
    C = root @ paper.herm(root) if noise == "covariance" else np.diag(rng.uniform(1, 9, 55))
    model = {noise: C if noise == "covariance" else np.diag(C)}
    fit = torchlr.recover(
        put(case.A), case.y, 2, shape=(9, 7), order="F", method=method, ridge=ridge, tol=1e-11, **model
    )
    L, R = array(fit.left), array(fit.right)
    pull = paper.mat(paper.herm(case.A) @ np.linalg.solve(C, case.y - case.A @ paper.vec(L @ R)), 9)
    assert error(pull @ paper.herm(R), ridge * L) < 1e-6
    assert error(paper.herm(L) @ pull, ridge * R) < 1e-6
