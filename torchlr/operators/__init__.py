"""Sensing operators and noise models."""
