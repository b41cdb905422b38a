"""Batched linear algebra that knows nothing of measurements or structure."""
