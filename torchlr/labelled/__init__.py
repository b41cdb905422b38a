"""pandas, Polars and xarray data as plain arrays with labels, and back again (docs/frames.md).

None of those libraries is imported unless the caller's data come from it.
"""
