"""Hermitian positive definite band matrices."""

import numpy as np

# Relative increases of the diagonal, tried in turn. Rounding can make the precision of a very smooth process indefinite
# in a long gap; loading it draws the process toward zero where it is all but unknown anyway.
_LOADINGS = (0.0, 1e-14, 1e-12, 1e-10)
_IDENTITY = np.ones(1)


class Banded:
    """The Cholesky factorisation of the matrix Q with `band[j, lag] = Q[j + lag, j]`. It takes over `band`.

    Raises:
        numpy.linalg.LinAlgError: Q is not positive definite to working precision.
    """

    def __init__(self, band: np.ndarray) -> None:
        from scipy.linalg import get_lapack_funcs  # slow to import, and most programs never need it

        factorise, self._solve = get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
        for loading in _LOADINGS:
            band[:, 0] *= 1 + loading
            factor, failed = factorise(band.T, lower=1)
            if not failed:
                self.band, self.factor = band, factor.T
                return
        raise np.linalg.LinAlgError("the band matrix is not positive definite")

    def log_pivots(self) -> np.ndarray:
        """The terms whose sum is log det Q."""
        return 2 * np.log(self.factor[:, 0].real)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """Q^-1 times each of `rows[k]`, flattened."""
        return self._solve(self.factor.T, rows.reshape(len(rows), -1).T, lower=1)[0].T.reshape(rows.shape)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """Rows of the covariance Q^-1, from rows of `white` noise."""
        from scipy.linalg import get_lapack_funcs

        return get_lapack_funcs("tbtrs", (self.factor,))(self.factor.T, white.T, uplo="L", trans="C")[0].T

    def inverse_diagonal(self, taps: np.ndarray = _IDENTITY) -> np.ndarray:
        """The diagonal of F Q^-1 F^H, where F filters by the real `taps` (q + 1,) and drops the first q samples.

        A block as wide as the band separates what lies before it from what lies after. Its own precision is therefore
        the sum of its Schur complements from the two ends, less the block of Q that both of them count.
        """
        size, width = self.band.shape
        mirrored = np.zeros_like(self.band)
        for lag in range(min(width, size)):
            mirrored[: size - lag, lag] = self.band[: size - lag, lag][::-1].conj()
        reach = len(taps) - 1
        stride = min(max(width - 1, 1), size - reach)
        span = stride + reach
        starts = np.minimum(np.arange(0, size - reach, stride), size - span)
        forward, lower = _blocks(self.factor, starts, span), _blocks(self.band, starts, span)
        backward = _blocks(Banded(mirrored).factor, size - span - starts, span)[:, ::-1, ::-1]
        precision = forward @ _adjoint(forward) + backward @ _adjoint(backward) - lower - _adjoint(np.tril(lower, -1))
        filters = sum(taps[lag] * np.eye(span, stride, lag - reach) for lag in np.flatnonzero(taps).tolist())
        diagonal = np.empty(size - reach)
        diagonal[starts[:, None] + np.arange(stride)] = (np.linalg.solve(precision, filters) * filters).sum(1).real
        return np.abs(diagonal)


def _blocks(band: np.ndarray, starts: np.ndarray, span: int) -> np.ndarray:
    """The lower triangles of the diagonal blocks that begin at `starts`."""
    rows, cols = np.nonzero(np.tri(span) - np.tri(span, k=-band.shape[1]))
    blocks = np.zeros((len(starts), span, span), band.dtype)
    blocks[:, rows, cols] = band[starts[:, None] + cols, rows - cols]
    return blocks


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)
