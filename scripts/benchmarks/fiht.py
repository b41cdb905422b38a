"""Fast iterative hard thresholding (FIHT), the baseline for long series.

From Cai, Wang and Wei, "Fast and provable algorithms for spectrally sparse signal reconstruction via low-rank Hankel
matrix completion" (arXiv:1606.01567). A step moves the signal by the sampled residual over the sampling rate, projects
its Hankel matrix on the tangent space at the last iterate, truncates that to rank r and averages the anti-diagonals.

It is written for speed: every Hankel product is an FFT over contiguous rows, the spectra of the factors serve both the
averaging and the next step (4r + 2 FFTs a step), and the tall QR factorisations go through Gram matrices.
"""

import torch
from scipy.fft import next_fast_len


def _orthonormal(rows):
    """Q with orthonormal rows and T, such that rows = T @ Q."""
    gram = rows @ rows.mH
    jitter = 1e-15 * gram.diagonal().real.sum() + 1e-300
    lower = torch.linalg.cholesky(gram + jitter * torch.eye(len(gram), device=gram.device))
    return torch.linalg.inv(lower) @ rows, lower


def fiht(x, rank, *, tol=1e-10, max_iter=500, stop=None):
    """Fill the NaNs of a complex series. Returns the signal and the number of iterations.

    It ends when a step changes the signal by at most `tol`, relatively, or when `stop(signal)` is true.
    """
    length, seen = len(x), ~x.isnan()
    positions = seen.nonzero()[:, 0]
    values, rate = x[positions], len(positions) / length
    n1, n2, size = (length + 1) // 2, length // 2 + 1, next_fast_len(length)
    rising = torch.arange(1, length + 1, device=x.device)
    lengths = torch.minimum(rising, rising.flip(0)).clamp(max=n1)

    def fft(rows):
        return torch.fft.fft(rows, size)

    def times(spectrum, factor_spectra, count):
        """The Hankel matrix (or its transpose) times the conjugate of a factor."""
        return torch.fft.ifft(spectrum * factor_spectra.conj())[:, :count]

    # The iterate is X = left.T @ diag(s) @ right. It starts as the truncated SVD of the zero-filled data.
    spectrum = fft(x.nan_to_num(0.0) / rate)
    right = torch.randn(rank + 2, n2, dtype=x.dtype, generator=torch.Generator().manual_seed(0)).to(x.device)
    for _ in range(3):
        left = _orthonormal(times(spectrum, fft(right), n1))[0]
        right, core = _orthonormal(times(spectrum, fft(left), n2))
    u, s, vh = torch.linalg.svd(core)
    left, s, right = u[:, :rank].mT @ left, s[:rank], vh[:rank] @ right

    signal = torch.zeros_like(x)
    for iteration in range(max_iter + 1):
        left_spectra, right_spectra = fft(left), fft(right)
        last, signal = signal, torch.fft.ifft(s.to(x.dtype) @ (left_spectra * right_spectra))[:length] / lengths
        if iteration == max_iter or (signal - last).norm() <= tol * signal.norm() or (stop and stop(signal)):
            break
        spectrum = fft(signal.index_add(0, positions, (values - signal[positions]) / rate))
        columns, rows = times(spectrum, right_spectra, n1), times(spectrum, left_spectra, n2)
        core = left.conj() @ columns.mT
        new_left, below = _orthonormal(columns - core.mT @ left)
        new_right, beside = _orthonormal(rows - core @ right)
        small = torch.cat([torch.cat([core, beside], 1), torch.cat([below.mT, torch.zeros_like(core)], 1)])
        u, s, vh = torch.linalg.svd(small)
        left = torch.addmm(u[:rank, :rank].mT @ left, u[rank:, :rank].mT, new_left)
        right = torch.addmm(vh[:rank, :rank] @ right, vh[:rank, rank:], new_right)
        s = s[:rank]
    return signal, iteration
