"""Gradients of a fit by its data: implicit at a minimum, or unrolled through the iterations (docs/training.md)."""
