"""Telling a trace's format, and reading SUMO's floating-car data (FCD) as XML."""

import itertools
import re
from collections.abc import Iterator

from ..settings import TraceSettings
from . import ns2, tables
from .samples import Samples
from .text import LineError, chunks, is_parquet, open_text, parse_xml, whole_lines

_HEAD_CHARS = 1 << 18
_IS_ON = "true|1|on|yes|x"
_GEO_OPTION = re.compile(rf"""<fcd-output\.geo\s+value=["']({_IS_ON})["']""", re.IGNORECASE)


def read_samples(settings: TraceSettings) -> Samples:
    """Read the vehicles' samples from the trace. Persons and containers are left out."""
    # SUMO's tables put persons in the vehicles' columns, with an edge and no lane. Every vehicle of
    # a mesoscopic run looks the same, so a file without any lane is read a second time.
    for has_lanes in (True, False):
        samples = Samples(settings, has_lanes)
        is_table = _read(str(settings.trace), samples)
        if samples.numbers or not is_table:
            break
    if not samples.numbers:
        raise ValueError(f"{settings.trace} has no vehicles")
    return samples


def _read(path: str, samples: Samples) -> bool:
    if is_parquet(path):
        tables.read_parquet(path, samples)
        return True
    with open_text(path) as text:
        pieces = chunks(path, text)
        first = next(pieces, "")
        if not first.strip():
            raise ValueError(f"{path} is empty")
        pieces = itertools.chain([first], pieces)
        if first.lstrip().startswith("<"):
            _read_xml(path, pieces, samples)
        elif ns2.is_mobility(first[:_HEAD_CHARS]):
            lines = (line for piece in pieces for line in whole_lines(piece).split("\n"))
            ns2.read_mobility(path, lines, samples)
        else:
            tables.read_csv(path, pieces, samples)
            return True
    return False


def _read_xml(path: str, pieces: Iterator[str], samples: Samples) -> None:
    seen_root = False
    time_s = 0.0

    def on_element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal seen_root, time_s
        try:
            if tag == "vehicle" and samples.times_s:
                samples.add(
                    time_s,
                    attributes["id"],
                    attributes["x"],
                    attributes["y"],
                    attributes.get("angle"),
                    attributes.get("speed"),
                )
            elif not seen_root:
                if tag != "fcd-export":
                    raise LineError(
                        f"this is a <{tag}> file, not floating-car data (<fcd-export>); "
                        "write that with sumo --fcd-output"
                    )
                seen_root = True
            elif tag == "timestep":
                time_s = samples.timestep(attributes["time"])
            elif tag == "fcd-output":  # SUMO's --write-metadata lists the options as elements.
                samples.says_degrees = bool(samples.says_degrees)
            elif tag == "fcd-output.geo":
                samples.says_degrees = attributes["value"].lower() in _IS_ON.split("|")
            elif tag == "vehicle":
                raise LineError("a <vehicle> comes before any <timestep>")
        except KeyError as error:
            raise LineError(f"<{tag}> lacks the attribute {error}") from None

    def on_comment(text: str) -> None:
        if not seen_root and "<fcd-output" in text:
            samples.says_degrees = bool(_GEO_OPTION.search(text))

    parse_xml(path, pieces, on_element, on_comment)
