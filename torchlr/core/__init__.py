"""Argument checks, status flags and storage, which every other package uses."""
