"""Compiled CPU loops. The modules that hold loops import Numba, so the others import them only when they run one."""
