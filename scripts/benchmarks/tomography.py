"""Quantum state tomography from Pauli expectations, beside projected FISTA. Times are CPU seconds on one thread."""

import time
from functools import partial

import harness
import scipy.linalg
import torch

import torchlr


def pauli_operator(qubits, count, generator):
    """The expectations of `count` random Pauli strings, by a Walsh-Hadamard transform of X's generalised diagonals."""
    n = 2**qubits
    flips, signs = torch.unravel_index(torch.randperm(n * n, generator=generator)[:count], (n, n))
    phases = 1j ** sum((flips & signs) >> bit & 1 for bit in range(qubits)) / n**0.5
    hadamard, index = torch.tensor(scipy.linalg.hadamard(n), dtype=torch.complex64), torch.arange(n)
    partners = index[:, None] ^ index

    def forward(X):
        return (phases * (hadamard @ X.gather(1, partners))[signs, flips]).real

    def adjoint(v):
        spectrum = hadamard.new_zeros(n, n).index_put((signs, flips), phases.conj() * v)
        return (hadamard @ spectrum).gather(1, partners)

    return torchlr.LinearOperator(forward, adjoint, (n, n))


def projected_fista(A, y, steps):
    """Least squares over the density matrices. The rows of A are orthonormal, so the step is one."""

    def nearest_state(X):
        values, vectors = torch.linalg.eigh((X + X.mH) / 2)
        shifts = (values.flip(0).cumsum(0) - 1) / torch.arange(1, len(X) + 1)
        return vectors * (values - shifts.max()).clamp(min=0) @ vectors.mH

    X = ahead = torch.eye(A.shape[0], dtype=torch.complex64) / A.shape[0]
    for k in range(steps):
        new = nearest_state(ahead + A.adjoint(y - A.forward(ahead)))
        X, ahead = new, new + k / (k + 3) * (new - X)
    return X


def main():
    parser = harness.parser(__doc__, device=False)
    parser.add_argument("--qubits", type=int, default=8)
    args = parser.parse_args()
    torch.set_num_threads(1)
    harness.clock, generator = time.process_time, torch.Generator().manual_seed(0)
    for rank, share in ((1, 0.05), (2, 0.1), (3, 0.2)):
        root = torch.randn(2**args.qubits, rank, dtype=torch.complex64, generator=generator)
        X, A = root @ root.mH / root.norm() ** 2, pauli_operator(args.qubits, int(share * 4**args.qubits), generator)
        y = A.forward(X)
        y = y + 0.05 * y.std() * torch.randn(y.shape, generator=generator)
        calls = [partial(torchlr.recover, A, y, given, structure="psd") for given in (rank, "auto")]
        seconds, (*fits, theirs) = harness.in_turns([*calls, partial(projected_fista, A, y, 40)], args.repeats)
        errors = [float((found - X).norm() / X.norm()) for found in (*(fit.matrix() for fit in fits), theirs)]
        cells = zip(("given rank", "automatic rank", "FISTA, 40 steps"), errors, seconds.min(0), strict=True)
        print(f"rank {rank}, {share:.0%}: " + "; ".join(f"{name} {e:.4f} in {t:.2f} s" for name, e, t in cells))


if __name__ == "__main__":
    main()
