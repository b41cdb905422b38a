"""Random problems, and Monte Carlo runs described by TOML files (docs/paper.md)."""

from torchlr.experiments.config import ConfigError
from torchlr.experiments.problems import (
    damped_sinusoids,
    gaussian_low_rank,
    gaussian_operator,
    measure,
    prony_hankel,
    random_entries,
)
from torchlr.experiments.report import Report
from torchlr.experiments.runner import run

__all__ = [
    "ConfigError",
    "Report",
    "damped_sinusoids",
    "gaussian_low_rank",
    "gaussian_operator",
    "measure",
    "prony_hankel",
    "random_entries",
    "run",
]
