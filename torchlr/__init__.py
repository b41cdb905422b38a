"""Low-rank matrix recovery from few noisy linear measurements.

Names are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "api": ("recover", "complete", "recover_signal"),
    "result": ("Result", "load"),
    "bounds": ("crb", "Bound"),
    "metrics": ("srer", "nmse", "smnr"),
    "modes": ("Modes",),
    "monitor": ("Checkpoint",),
    "solvers.solution": ("Status", "RecoveryWarning"),
    "solvers.als": ("ALS",),
    "solvers.ale": ("ALE",),
    "solvers.adls": ("ADLS",),
    "solvers.gauss_newton": ("GaussNewton",),
    "operators.linear_operator": ("LinearOperator",),
    "operators.sampling": ("Sampling",),
    "operators.rank_one": ("RankOne",),
    "operators.fourier": ("Fourier",),
    "operators.convert": ("check_adjoint",),
    "structures": ("LinearStructure", "Projection"),
}
_SUBMODULES = ("nn", "distributed", "experiments")
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"torchlr.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"torchlr.{module}"), name)
            return value
    raise AttributeError(f"module 'torchlr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
