"""Cramer-Rao bounds (docs/bounds.md)."""

from torchlr.bounds.bound import Bound, crb

__all__ = ["Bound", "crb"]
