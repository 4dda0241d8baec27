"""Telling a trace's format, and reading SUMO's floating-car data (FCD) as XML."""

import itertools
import re
from collections.abc import Iterator

from . import ns2, tables
from .samples import Samples
from .text import LineError, chunks, is_parquet, lines_of, open_text, parse_xml

_IS_ON = "true|1|on|yes|x"
_GEO_OPTION = re.compile(rf"""<fcd-output\.geo\s+value=["']({_IS_ON})["']""", re.IGNORECASE)


def read_samples(
    path: str, start_s: float | None, end_s: float | None, time_unit_s: float | None = None
) -> Samples:
    """The vehicles' samples. Persons and containers are left out."""
    # SUMO's tables put persons in the vehicles' columns, with an edge and no lane. So they do with
    # every vehicle of a mesoscopic run, which shows as a file without any lane.
    for has_lanes in (True, False):
        samples = Samples(start_s, end_s, time_unit_s)
        is_table = _read(path, samples, has_lanes)
        if samples.ids or not is_table:
            break
    if not samples.ids:
        raise ValueError(f"{path} has no vehicles")
    return samples


def _read(path: str, samples: Samples, has_lanes: bool) -> bool:
    if is_parquet(path):
        tables.read_parquet(path, samples, has_lanes)
        return True
    with open_text(path) as text:
        pieces = chunks(path, text)
        first = next(pieces, "")
        if not first.strip():
            raise ValueError(f"{path} is empty")
        pieces = itertools.chain([first], pieces)
        if first.lstrip().startswith("<"):
            _read_xml(path, pieces, samples)
        elif ns2.is_mobility(first):
            ns2.read_mobility(path, lines_of(pieces), samples)
        else:
            tables.read_csv(path, lines_of(pieces), samples, has_lanes)
            return True
    return False


def _read_xml(path: str, pieces: Iterator[str], samples: Samples) -> None:
    add, seen_root = samples.add, False

    def on_element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal seen_root
        try:
            if tag == "vehicle" and samples.times_s:
                get = attributes.get
                add(attributes["id"], attributes["x"], attributes["y"], get("angle"), get("speed"))
            elif not seen_root:
                if tag != "fcd-export":
                    raise LineError(
                        f"this is a <{tag}> file, not floating-car data (<fcd-export>); "
                        "write that with sumo --fcd-output"
                    )
                seen_root = True
            elif tag == "timestep":
                samples.set_time(attributes["time"])
            elif tag == "fcd-output":  # --write-metadata lists the options as elements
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
