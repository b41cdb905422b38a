"""The paper's algorithms as printed, in dense NumPy with Kronecker products; vec is column-major.

Each is a generator of the iterates of X. The slips listed in docs/methods.md are corrected.
"""

import numpy as np
from numpy.linalg import lstsq, pinv, solve


def vec(X):
    return X.reshape(-1, order="F")


def mat(x, rows):
    return x.reshape(rows, -1, order="F")


def herm(X):
    return X.conj().T


def hankel_basis(n1, n2, toeplitz=False):
    """S, with vec(X) = S h."""
    i, j = np.indices((n1, n2))
    return np.eye(n1 + n2 - 1)[vec(i + (n2 - 1 - j if toeplitz else j))]


def linear_projection(S, n1):
    T = pinv(S)
    return lambda X: mat(S @ (T @ vec(X)), n1)


def psd_projection(X):
    values, vectors = np.linalg.eigh((X + herm(X)) / 2)
    return (vectors * values.clip(0)) @ herm(vectors)


def svd_factors(X, rank):
    U, s, Vh = np.linalg.svd(X)
    return U[:, :rank] * np.sqrt(s[:rank]), np.sqrt(s[:rank, None]) * Vh[:rank]


def design_for_right(A, L):
    return A @ np.kron(np.eye(A.shape[1] // len(L)), L)


def design_for_left(A, R):
    return A @ np.kron(R.T, np.eye(A.shape[1] // R.shape[1]))


def least_squares(P, y):
    return solve(herm(P) @ P, herm(P) @ y)


def als(A, y, L, R, project=None):
    while True:
        R = mat(least_squares(design_for_right(A, L), y), len(R))
        if project:
            R = pinv(L) @ project(L @ R)
        L = mat(least_squares(design_for_left(A, R), y), len(L))
        if project:
            L = project(L @ R) @ pinv(R)
        yield L @ R


def first_estimate(A, y, S, n1):
    """S(h0)."""
    return mat(S @ lstsq(A @ S, y, rcond=None)[0], n1)


def ale(A, y, S, n1, rank, update, start):
    X, project = first_estimate(A, y, S, n1), linear_projection(S, n1)
    R = svd_factors(X, rank)[1] if start == "svd" else pinv(X[:, :rank]) @ X
    while True:
        L = X[:, :rank] if update == "columns" else X @ pinv(R)
        R = pinv(L) @ X
        X = project(L @ R)
        yield L @ R


def adls(A, y, L, R, mu, lam, dual_step, project=None):
    S, Z, U, T, eye = L, R, 0 * R, 0 * L, np.eye(len(R))
    while True:
        X = project(S @ Z) if project else S @ Z
        P = design_for_right(A, S)
        R = mat(solve(herm(P) @ P + lam * np.eye(R.size), herm(P) @ y + lam * vec(Z - U)), len(R))
        Z = solve(mu * herm(S) @ S + lam * eye, mu * herm(S) @ X + lam * (R + U))
        U = U + dual_step * (R - Z)
        Q = design_for_left(A, Z)
        L = mat(solve(herm(Q) @ Q + lam * np.eye(L.size), herm(Q) @ y + lam * vec(S - T)), len(L))
        S = (mu * X @ herm(Z) + lam * (L + T)) @ np.linalg.inv(mu * Z @ herm(Z) + lam * eye)
        T = T + dual_step * (L - S)
        yield S @ Z
