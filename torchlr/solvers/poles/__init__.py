"""The maximum-likelihood Hankel and Toeplitz fit, by Gauss-Newton steps on the poles of the sequence."""

from torchlr.solvers.poles.solver import select_rank, solve, solve_checked

__all__ = ["select_rank", "solve", "solve_checked"]
