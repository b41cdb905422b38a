"""Signals with several channels or dimensions: their shared modes plus a stationary Gaussian field.

The field's precision is an FFT and a product with a matrix of low rank plus a diagonal at each frequency, so every
step is linear in the channels and N log N in the samples. docs/channels.md has the equations.
"""
