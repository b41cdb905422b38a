"""The parts of `check_gpu.py` that stand in for a card: compiling ahead of time, and counting work."""
