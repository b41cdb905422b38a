"""Fused GPU kernels for sampled entries (docs/gpu.md)."""
