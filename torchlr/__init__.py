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
    from torchlr.api import complete as complete
    from torchlr.api import recover as recover
    from torchlr.api import recover_signal as recover_signal
    from torchlr.bounds import Bound as Bound
    from torchlr.bounds import crb as crb
    from torchlr.metrics import nmse as nmse
    from torchlr.metrics import smnr as smnr
    from torchlr.metrics import srer as srer
    from torchlr.modes import Modes as Modes
    from torchlr.monitor import Checkpoint as Checkpoint
    from torchlr.operators.convert import check_adjoint as check_adjoint
    from torchlr.operators.fourier import Fourier as Fourier
    from torchlr.operators.linear_operator import LinearOperator as LinearOperator
    from torchlr.operators.rank_one import RankOne as RankOne
    from torchlr.operators.sampling import Sampling as Sampling
    from torchlr.result import Result as Result
    from torchlr.result import load as load
    from torchlr.solvers.adls import ADLS as ADLS
    from torchlr.solvers.ale import ALE as ALE
    from torchlr.solvers.als import ALS as ALS
    from torchlr.solvers.gauss_newton import GaussNewton as GaussNewton
    from torchlr.solvers.solution import RecoveryWarning as RecoveryWarning
    from torchlr.solvers.solution import Status as Status
    from torchlr.structures import LinearStructure as LinearStructure
    from torchlr.structures import Projection as Projection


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
