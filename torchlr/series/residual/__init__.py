"""What the modes of a series leave over: a model of it, the modes fitted under it, and predictions from both.

Each series has its own orders and terms, and the work is in banded solves, which LAPACK does in O(N) and PyTorch
lacks. So `screening` tests a whole batch for white residuals on its device, and the rest runs in NumPy, one series
at a time.
"""
