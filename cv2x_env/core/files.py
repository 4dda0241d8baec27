"""Reading users' text files, and writing ours atomically."""

import codecs
import csv
import io
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from .arrays import Array

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"  # of a file that is still being written
_MAX_JSON_BYTES = 256 << 20
_ROWS_AT_ONCE = 20_000

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file that starts with ASCII text, from its first four bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if head[:1] == b"\0" else "utf-8"


def read_text(path: PathLike, max_bytes: int) -> str:
    """Read a file saved as UTF-8, UTF-16 or UTF-32, with any line ends."""
    with Path(path).open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    try:
        text = data.decode(detect_encoding(data[:4]))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_versioned_json(path: PathLike, format_version: int) -> dict[str, Any]:
    """Read one of our JSON files, of any format from 1 to `format_version`."""
    try:
        stored = json.loads(read_text(path, _MAX_JSON_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    found = stored.get("format_version") if isinstance(stored, dict) else None
    if type(found) is not int or not 1 <= found <= format_version:
        raise ValueError(
            f"{path} has format_version {found!r}, and this release reads up to {format_version}"
        )
    return stored


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows under their keys. Text that a spreadsheet would run as a formula gets a '."""
    names = list({key: None for row in rows for key in row})
    _write_rows(path, names, ([_cell(row.get(name)) for name in names] for row in rows))


def write_columns(path: PathLike, columns: Mapping[str, Array]) -> None:
    """`write_csv` for equally long NumPy arrays, a few rows at a time. NaN is an empty cell."""

    def cells(values: Array) -> list[object]:
        if values.dtype.kind == "f":
            digits = "%.7g" if values.dtype.itemsize < 8 else "%r"
            return ["" if value != value else digits % value for value in values.tolist()]
        return values.tolist() if values.dtype.kind in "biu" else list(map(_cell, values.tolist()))

    def rows() -> Iterator[tuple[object, ...]]:
        for first in range(0, max(map(len, columns.values()), default=0), _ROWS_AT_ONCE):
            chunks = (cells(values[first : first + _ROWS_AT_ONCE]) for values in columns.values())
            yield from zip(*chunks, strict=True)

    _write_rows(path, list(columns), rows())


def _cell(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _write_rows(path: PathLike, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    with _replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(rows)
        text.detach()


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a crash leaves either the old file or the new."""
    with _replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def _replacing(path: PathLike) -> Iterator[BinaryIO]:
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder, not a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise
    finally:
        with suppress(OSError):  # such as on a read-only disk, where it was never made
            partial.unlink()
