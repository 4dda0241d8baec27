"""Checksums of weights. A file keeps its own in its header, which other readers ignore."""

import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import safetensors

from cv2x_env.benchmark.identity import content_digest
from cv2x_env.core.arrays import Array

Loaded = TypeVar("Loaded")

_METADATA = "__metadata__"
_LENGTH_BYTES = 8


def with_checksum(content: bytes, format_version: int) -> bytes:
    """Add a checksum to the header of a safetensors file.

    The header's keys are sorted, so that equal tensors give equal files.
    """
    header, data = _split(content)
    header[_METADATA] = {"format_version": str(format_version), "crc32": _checksum(header, data)}
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _LENGTH_BYTES)  # The padding keeps the tensors aligned.
    return b"".join([len(text).to_bytes(_LENGTH_BYTES, "little"), text, data])


def read_checked(path: Path, load: Callable[[bytes], Loaded]) -> Loaded:
    """Load a file with `load`, or raise a ValueError that names the file if it is damaged.

    A file without a checksum is accepted.
    """
    content = path.read_bytes()
    try:
        header, data = _split(content)
        stored = (header.get(_METADATA) or {}).get("crc32")
    except (AttributeError, ValueError, RecursionError):
        raise ValueError(f"{path} is damaged: its header cannot be read") from None
    if stored is not None and stored != _checksum(header, data):
        raise ValueError(f"{path} is damaged: its content has changed since it was written")
    try:
        return load(content)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def training_id(weights: Mapping[str, Array]) -> str:
    """Return a digest that is equal for equal weights, wherever they were stored."""
    return content_digest(sorted((name, values.tobytes()) for name, values in weights.items()))


def _split(content: bytes) -> tuple[dict[str, dict[str, object]], memoryview]:
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    return json.loads(content[_LENGTH_BYTES:end]), memoryview(content)[end:]


def _checksum(header: dict[str, dict[str, object]], data: memoryview) -> str:
    shapes = json.dumps({k: x for k, x in header.items() if k != _METADATA}, sort_keys=True)
    return f"{zlib.crc32(data, zlib.crc32(shapes.encode())):08x}"
