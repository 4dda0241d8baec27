"""Streaming SUMO's files as text, and as XML that never expands an entity."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO
from xml.parsers import expat

from ...core.files import detect_encoding

MAX_BYTES = 8 << 30  # This limits the size after decompression.
_MAX_ELEMENT_CHARS = 16 << 20
_CHUNK_CHARS = 2 << 20
_PARQUET_MARK = b"PAR1"
_CUT_OFF = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
    )
}


class LineError(ValueError):
    """A fault in what is being read. The reader adds the file and the line."""


def is_parquet(path: str) -> bool:
    """Return whether the file's first bytes are those of a Parquet file."""
    with Path(path).open("rb") as file:
        return file.read(len(_PARQUET_MARK)) == _PARQUET_MARK


@contextmanager
def open_text(path: str) -> Iterator[TextIO]:
    """Open a file, gzipped or not, in any of the usual encodings and with any line ends."""
    with Path(path).open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            head = source.peek(4)
            if head.startswith(_PARQUET_MARK):
                raise ValueError(f"{path} holds Parquet, which is read only as a trace, unzipped")
            # Only ids can hold other than ASCII, and escapes keep them apart in any code page.
            yield io.TextIOWrapper(source, detect_encoding(head), errors="backslashreplace")
        except EOFError:
            raise ValueError(f"{path} is cut off: its gzip stream ends early") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from None


def chunks(path: str, text: TextIO) -> Iterator[str]:
    """Yield the text in pieces, and raise if the file is over the size limit.

    Each piece ends at the end of a line, unless that line is very long.
    """
    too_large = Path(path).stat().st_size > MAX_BYTES
    while not too_large and (chunk := text.read(_CHUNK_CHARS)):
        yield chunk + text.readline(_CHUNK_CHARS)
        too_large = text.buffer.tell() > MAX_BYTES
    if too_large:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 30} GiB; export less of it")


def whole_lines(piece: str) -> str:
    """Return a piece from `chunks` without its last line end. Raise if it stops within a line."""
    if len(piece) - piece.rfind("\n") > _CHUNK_CHARS:
        raise LineError("a line is too long for a trace")
    return piece.removesuffix("\n")


def parse_xml(
    path: str,
    pieces: Iterator[str],
    on_element: Callable[[str, dict[str, str]], None],
    on_comment: Callable[[str], None] | None = None,
) -> None:
    """Call `on_element` with each opening tag."""

    def refuse_doctype(*_: object) -> None:
        raise LineError("a DOCTYPE could declare entities, and SUMO writes none; remove it")

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = on_element
    parser.CommentHandler = on_comment
    fed_bytes = 0
    try:
        for piece in pieces:
            parser.Parse(piece if fed_bytes else piece.lstrip(), False)
            fed_bytes += len(piece)
            if fed_bytes - parser.CurrentByteIndex > _MAX_ELEMENT_CHARS:
                raise LineError(f"one element is longer than {_MAX_ELEMENT_CHARS >> 20} MiB")
        if not fed_bytes:
            raise ValueError(f"{path} is empty")
        parser.Parse("", True)
    except expat.ExpatError as error:
        cause = "the file is cut off" if error.code in _CUT_OFF else "not well-formed XML"
        raise ValueError(
            f"{path}, line {error.lineno}: {cause} ({expat.ErrorString(error.code)})"
        ) from None
    except LineError as error:
        raise ValueError(f"{path}, line {parser.CurrentLineNumber}: {error}") from None
