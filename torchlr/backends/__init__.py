"""The half-step and the other passes over the measurements, once for each kind of hardware."""
