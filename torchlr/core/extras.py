"""Optional dependencies, imported when they are first needed."""

from importlib import import_module
from typing import Any

_DISTRIBUTIONS = {"sklearn": "scikit-learn"}


class MissingExtraError(ModuleNotFoundError):
    """An optional dependency is not installed. The message holds the command that installs it."""


def require(module: str, purpose: str) -> Any:
    """Import `module`, which is needed for `purpose`, such as "drawing"."""
    package = module.partition(".")[0]
    try:
        import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        name = _DISTRIBUTIONS.get(package, package)
        raise MissingExtraError(f"{purpose} needs {name}: pip install {name}", name=package) from None
    return import_module(module)
