"""Linear systems from their inputs and outputs (docs/identification.md)."""
