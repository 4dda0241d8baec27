"""Reading users' text files, and writing ours atomically."""

import csv
import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from .arrays import Array

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"  # A file has this suffix while it is being written.
_MAX_JSON_BYTES = 256 << 20
# The files that we read start with ASCII, so a little of one tells the Unicode encodings apart.
_HEAD_BYTES = 64
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def detect_encoding(head: bytes) -> str:
    """Name the Unicode encoding of a file that starts with these bytes; by default UTF-8."""
    from charset_normalizer import from_bytes

    found = from_bytes(head[:_HEAD_BYTES], cp_isolation=_ENCODINGS).best()
    return found.encoding if found and found.encoding != "utf_8" else "utf-8-sig"


def read_text(path: PathLike, max_bytes: int) -> str:
    """Read a file saved as UTF-8, UTF-16 or UTF-32, with any line ends."""
    with Path(path).open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    try:
        return io.TextIOWrapper(io.BytesIO(data), detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8") from None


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
    """Write rows as CSV, with their keys as the header.

    Text that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    # Every training run writes such a file, and importing pandas would take far longer than the
    # writing.
    names = list({key: None for row in rows for key in row})
    text = io.StringIO()
    table: list[Sequence[object]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in table)
    write_atomically(path, text.getvalue())


def write_columns(path: PathLike, columns: Mapping[str, Array]) -> None:
    """Write equally long arrays as columns, as `write_csv` does. NaN becomes an empty cell."""
    import pandas as pd

    safe = {
        _cell(name): values if values.dtype.kind in "biuf" else list(map(_cell, values.tolist()))
        for name, values in columns.items()
    }
    with _replacing(path) as file:
        pd.DataFrame(safe, copy=False).to_csv(file, index=False, lineterminator="\n")


def _cell(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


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
        with suppress(OSError):  # On a read-only disk, for example, the file was never made.
            partial.unlink()
