"""Turn a text file, however it was saved, into UTF-8 with plain line ends."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchlr.files.data import note

MAX_UNPACKED = 2**31

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_utf8(path: Path, encoding: str | None = None, *, repair: bool = True) -> bytes:
    """Without `repair`, bytes that are not UTF-8 stay as they are."""
    data = _read_bytes(path)
    if data.startswith(_WORKBOOKS):
        raise ValueError(
            f"{path} is a workbook or an archive, not text: save the sheet as CSV or .xlsx, with that extension"
        )
    encoding = encoding or _marked_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is unknown: try cp1252, cp1251 or shift_jis") from None
        except UnicodeError as error:
            raise ValueError(f"{path} is not {encoding} text ({error}): pass another --encoding") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = re.sub(rb"\r\r?\n?", b"\n", data) if b"\r\r\n" in data[:4096] else data.replace(b"\r\n", b"\n")
        data = data.replace(b"\r", b"\n")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 4:
        raise ValueError(f"{path} is not text: give CSV, TSV, .xlsx, .parquet, .mtx, .npy, .npz or .mat, so named")
    if b"\0" in data:
        data = data.replace(b"\0", b"")  # padding left by fixed-width exports
    return data if data.isascii() or not repair else _repair(data, path)


def _read_bytes(path: Path) -> bytes:
    if path.suffix.lower() != ".gz":
        return path.read_bytes()
    chunks: list[bytes] = []
    try:
        with gzip.open(path) as stream:
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                if len(chunks) * 2**24 > MAX_UNPACKED:
                    raise ValueError(f"{path} unpacks to over {MAX_UNPACKED:,} bytes: unpack it first")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is cut short or is not a gzip file ({error})") from None
    return b"".join(chunks)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero half of every digit and separator.
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _repair(data: bytes, path: Path) -> bytes:
    """Read whatever is not UTF-8 as Western European, unless it looks like another script."""
    try:
        data.decode()
        return data
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode(errors="surrogateescape")
    # Western accents come one or two at a time, among plain letters.
    if re.search("[\udc80-\udcff]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]|[\udc80-\udcff][\u0100-\udbff]", text):
        raise ValueError(
            f"{path}, line {line}: the text is neither UTF-8 nor Western European. Name its code page with "
            "--encoding (such as cp1251, gbk, shift_jis or euc_kr)"
        )
    note(f"{path}, line {line}: not UTF-8, so read as Windows-1252 (--encoding names another code page)")
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text).encode()
