"""Low-rank matrix recovery from few noisy linear measurements.

Names are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "api.matrices": ("recover", "complete"),
    "api.series": ("recover_signal",),
    "api.systems": ("identify",),
    "results.system": ("System",),
    "results.loading": ("load",),
    "results.result": ("Result",),
    "bounds": ("crb", "Bound"),
    "results.metrics": ("srer", "nmse", "smnr"),
    "series.modes": ("Modes",),
    "api.options": ("Checkpoint",),
    "core.status": ("Status", "RecoveryWarning"),
    "solvers.als": ("ALS",),
    "solvers.ale": ("ALE",),
    "solvers.adls": ("ADLS",),
    "solvers.gauss_newton": ("GaussNewton",),
    "operators.linear_operator": ("LinearOperator",),
    "operators.sampling": ("Sampling",),
    "operators.rank_one": ("RankOne",),
    "operators.fourier": ("Fourier",),
    "operators.convert": ("check_adjoint",),
    "structures": ("Hankel", "LinearStructure", "Projection"),
}
_SUBMODULES = ("nn", "distributed", "experiments", "sklearn")
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from torchlr.api.matrices import complete as complete
    from torchlr.api.matrices import recover as recover
    from torchlr.api.options import Checkpoint as Checkpoint
    from torchlr.api.series import recover_signal as recover_signal
    from torchlr.api.systems import identify as identify
    from torchlr.bounds import Bound as Bound
    from torchlr.bounds import crb as crb
    from torchlr.core.status import RecoveryWarning as RecoveryWarning
    from torchlr.core.status import Status as Status
    from torchlr.operators.convert import check_adjoint as check_adjoint
    from torchlr.operators.fourier import Fourier as Fourier
    from torchlr.operators.linear_operator import LinearOperator as LinearOperator
    from torchlr.operators.rank_one import RankOne as RankOne
    from torchlr.operators.sampling import Sampling as Sampling
    from torchlr.results.loading import load as load
    from torchlr.results.metrics import nmse as nmse
    from torchlr.results.metrics import smnr as smnr
    from torchlr.results.metrics import srer as srer
    from torchlr.results.result import Result as Result
    from torchlr.results.system import System as System
    from torchlr.series.modes import Modes as Modes
    from torchlr.solvers.adls import ADLS as ADLS
    from torchlr.solvers.ale import ALE as ALE
    from torchlr.solvers.als import ALS as ALS
    from torchlr.solvers.gauss_newton import GaussNewton as GaussNewton
    from torchlr.structures import Hankel as Hankel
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
    return [*__all__, *(name for name in _SUBMODULES if name != "sklearn")]  # tools import whatever is listed
