"""Sums of damped exponentials: the fit of their poles, their modes and their forecasts."""
