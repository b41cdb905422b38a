"""The default estimator as docs/methods.md states it: dense, row by row, and sharing no code with the package."""

import numpy as np


def estimate(M, rank, sweeps=3000):
    """The posterior mean of X, its variance, the noise's deviation and the free energy, for M with NaN in its holes."""
    seen, parts = ~np.isnan(M), 1 + np.iscomplexobj(M)
    Y, m = np.nan_to_num(M), seen.sum()
    u, s, vh = np.linalg.svd(Y / seen.mean(), full_matrices=False)
    means = [u[:, :rank] * np.sqrt(s[:rank]), vh[:rank].T * np.sqrt(s[:rank])]
    # A row x has the covariance E[(x - mean)(x - mean)^H], and an entry of X is x^T z for the rows x and z.
    covariances = [np.zeros((n, rank, rank), Y.dtype) for n in M.shape]
    noise, used = 0.01 * np.mean(abs(Y[seen]) ** 2), [0.0, 0.0]

    def prior(side):
        centred = means[side] - means[side].mean(0)
        return means[side].mean(0), centred.T @ centred.conj() / len(centred) + covariances[side].mean(0)

    for _ in range(sweeps):
        before = means[0] @ means[1].T
        for side, (data, mask) in ((1, (Y.T, seen.T)), (0, (Y, seen))):
            (centre, spread), other = prior(side), means[1 - side]
            precision = np.linalg.inv(spread)
            gram = np.einsum("ij,ja,jb->iab", mask, other.conj(), other)
            blur = np.einsum("ij,jab->iab", mask, covariances[1 - side].conj())
            covariances[side] = np.linalg.inv((gram + blur) / noise + precision)
            means[side] = np.einsum("iab,ib->ia", covariances[side], data @ other.conj() / noise + precision @ centre)
            used[side] = np.einsum("iab,iba->", covariances[side], gram).real / noise
        X = means[0] @ means[1].T
        loss, total = np.sum(abs(Y - X)[seen] ** 2), sum(used)
        left, right = (np.einsum("i,iab->ab", seen.sum(1 - side), covariances[side]) / m for side in (0, 1))
        joint = m * np.sum(left * right).real
        noise = loss / (m - total * (1 - total / sum(M.shape) ** 2) - joint / noise)
        if np.linalg.norm(X - before) < 1e-11 * np.linalg.norm(X):
            break

    seconds = [x[:, :, None] * x[:, None].conj() + c for x, c in zip(means, covariances, strict=True)]
    variance = np.einsum("iab,jab->ij", *seconds).real - abs(X) ** 2
    energy = (loss + variance[seen].sum()) / noise + m * np.log(noise)
    for side, n in enumerate(M.shape):  # at the prior that fits the posterior, the divergence is a ratio of volumes
        energy += n * np.linalg.slogdet(prior(side)[1])[1] - np.linalg.slogdet(covariances[side])[1].sum()
    return X, variance, np.sqrt(noise), parts / 2 * energy
