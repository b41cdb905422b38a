"""The maximum-likelihood Hankel and Toeplitz fit, by Gauss-Newton steps on the poles of the sequence."""
