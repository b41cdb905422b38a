"""Compiled CPU loops. Importing this package does not import Numba; `rows` and `vectors` do."""
