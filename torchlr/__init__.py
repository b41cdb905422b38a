"""Low-rank matrix recovery from few noisy linear measurements."""
