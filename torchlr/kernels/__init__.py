"""Compiled CPU loops. Importing this package does not import Numba; `compiler`, `passes`, `rows` and `vectors` do."""
