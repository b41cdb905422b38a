"""Atomic writes, and the versioned file format of saved results (docs/format.md).

Only the standard library is imported up front, so that the command line can start at once.
"""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

FORMAT = 1
HEADER = "torchlr.json"
# Deflate cannot expand by more than this, so a member that claims to is lying about its size.
MAX_EXPANSION = 1032
# Fits and workbooks pack far less tightly than this. Past it, and past a size that is harmless, a file is a zip bomb.
_USUAL_EXPANSION, _HARMLESS_BYTES = 100, 2**25
# On Windows a file cannot be replaced while it is open, as it briefly is to a virus scanner or a reader.
_RENAME_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


class FormatError(ValueError):
    """A file is damaged, or is not in the format that it should be."""


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` when the block ends without an error.

    Whenever the process dies, `path` holds either its earlier contents or all of the new ones.
    `mode` and `options` are those of `open`; text is UTF-8 unless stated.
    """
    if "b" not in mode:
        options.setdefault("encoding", "utf-8")
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device must be written to, not replaced.
        with open(path, mode, **options) as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, mode.replace("w", "x"), **options) as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    for seconds in _RENAME_WAITS:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(seconds)
    try:
        os.replace(draft, target)
    except PermissionError as error:
        cause = "it could not be replaced; close any program that has it open"
        raise PermissionError(error.errno, cause, str(target)) from error


def write(path: str | os.PathLike[str], arrays: Mapping[str, np.ndarray], meta: Mapping[str, Any]) -> None:
    """Save numeric `arrays` and the JSON-able `meta` to `path`, atomically."""
    import numpy as np

    try:
        header = json.dumps({"format": FORMAT, "arrays": list(arrays), "meta": meta})
    except TypeError as error:
        raise TypeError(f"metadata must hold only text, numbers, lists and dicts: {error}") from error
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # A ZipInfo carries a fixed date, so equal contents give equal files.
        archive.writestr(zipfile.ZipInfo(HEADER), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the metadata that `write` saved. Nothing in the file is executed."""
    with open_archive(path, "a result saved by torchlr") as archive:
        if HEADER not in archive.namelist():
            raise FormatError(f"{path} is not a result saved by torchlr: it holds no {HEADER}")
        with archive.open(HEADER) as member:
            header = json.loads(member.read(archive.getinfo(HEADER).file_size))  # never more than it claims
        version = header["format"]
        if type(version) is not int or version < 1:
            raise FormatError(f"{path} is damaged: {version!r} is not a format number")
        if version > FORMAT:
            raise FormatError(f"{path} is in format {version}, and this release reads up to {FORMAT}: upgrade torchlr")
        return {name: read_member(archive, name) for name in dict.fromkeys(header["arrays"])}, dict(header["meta"])


@contextmanager
def damage_reported(path: str | os.PathLike[str], expected: str) -> Iterator[None]:
    """Turn whatever a parser raises inside the block into a FormatError that names the file.

    Parsers meet damage with errors of every kind, so the block should hold nothing but parsing.
    """
    try:
        yield
    except (FormatError, ImportError):
        raise
    except MemoryError as error:
        raise FormatError(f"{path} is damaged, or too large for this machine's memory") from error
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise FormatError(f"{path} is cut short, damaged or not {expected} ({cause})") from error


@contextmanager
def open_archive(
    path: str | os.PathLike[str], expected: str, expansion: int = _USUAL_EXPANSION
) -> Iterator[zipfile.ZipFile]:
    """Open a zip that unpacks to at most `expansion` times its size. Damage met inside the block is reported."""
    with open(path, "rb") as stream, damage_reported(path, expected), zipfile.ZipFile(stream) as archive:
        size, members = os.fstat(stream.fileno()).st_size, archive.infolist()
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack unbounded
                raise zipfile.BadZipFile(f"{member.filename} is compressed, but not by deflate")
            if member.file_size > size * (MAX_EXPANSION if member.compress_type else 1):
                raise zipfile.BadZipFile(f"{member.filename} claims {member.file_size} bytes")
        unpacked = sum(member.file_size for member in members)
        if unpacked > max(expansion * size, _HARMLESS_BYTES):
            raise FormatError(
                f"{path} is compressed, and would expand from {size:,} to {unpacked:,} bytes, over the limit of "
                f"{expansion} times. If you trust it, unzip it and zip it again without compression"
            )
        yield archive


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read the array `name` from a zip of .npy files."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as stream:
        return read_array(stream, member.file_size, f"{archive.filename} (array {name})")


def read_array(stream: IO[bytes], size: int, name: str) -> np.ndarray:
    """Read a .npy stream of `size` bytes, checking its header before any memory is taken."""
    from tokenize import TokenError

    from numpy.lib import format as npy

    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = npy.read_array_header_1_0(stream) if old else npy.read_array_header_2_0(stream)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise FormatError(f"{name} is not a NumPy array file ({error})") from error
    if dtype.hasobject:
        raise FormatError(f"{name} holds pickled Python objects, which are never loaded: save plain numbers")
    needed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if min(shape, default=0) < 0 or needed > held:
        raise FormatError(
            f"{name} is cut short or damaged: its shape {shape} needs {needed} bytes, and it holds {held}"
        )
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    return array if dtype.isnative else array.astype(dtype.newbyteorder("="))
