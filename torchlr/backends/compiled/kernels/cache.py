"""A disk cache for compiled kernels, in which any fault costs a recompile and nothing more.

Numba's own cache numbers its files through an index that has no lock, so two processes can leave one kernel under
another's name. It also raises when a write fails, and notices edits to a function's own file only. Here each kernel
has one file, which is named by all that the kernel depends on, written atomically and checked on reading.
"""

import contextlib
import hashlib
import pickle
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def _sources_digest(folder: Path) -> str:
    """Changes with any source file in the folder, since kernels inline each other's helpers and intrinsics."""
    return _digest(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


class _KernelFiles:
    """The files of one function, in the place of Numba's index."""

    def __init__(self, folder: Path, function: str, sources: str) -> None:
        self._folder, self._function, self._sources = folder, function, sources

    def _path(self, key: Any) -> Path:
        variant = _digest(repr((key, numba.__version__, llvmlite.__version__)).encode())
        return self._folder / f"{self._function}.{self._sources}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        checksum, _, data = path.read_bytes().partition(b"\n")
        # Damaged machine code would crash the process, where no handler could catch it.
        return pickle.loads(data) if checksum.decode() == _digest(path.name.encode() + data) else None

    def save(self, key: Any, kernel: Any) -> None:
        path, data = self._path(key), dumps(kernel)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            partial.write_bytes(_digest(path.name.encode() + data).encode() + b"\n" + data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        for other in self._folder.glob(f"{self._function}.*"):
            if self._sources not in other.name:
                other.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """The cache of one function, in the folder that Numba chooses for it."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        self._cache_file = _KernelFiles(
            folder=Path(self.cache_path),
            function=f"{source.stem}.{function.__name__}",
            sources=_sources_digest(source.parent),
        )

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Argument types and processor, and the bytecode, which differs between versions of Python."""
        return super()._index_key(tuple(map(str, signature)), codegen)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, kernel: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, kernel)
