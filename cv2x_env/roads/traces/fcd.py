"""Reading FCD as XML, and as the CSV that SUMO and its xml2csv write."""

import csv
import itertools
import re
from collections.abc import Iterator

from .samples import Samples
from .text import LineError, chunks, open_text, parse_xml

_GEO_OPTION = re.compile(r"""<fcd-output\.geo\s+value=["'](true|1|on|yes|x)["']""", re.IGNORECASE)
_SEPARATORS = ";,\t"
_MAX_LINE_CHARS = 1 << 20
_PEOPLE_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")


def read_fcd(path: str, start_s: float | None, end_s: float | None) -> Samples:
    """The vehicles' samples. Persons and containers are left out."""
    # SUMO's CSV puts persons in the vehicles' columns, with an edge and no lane. So it does with
    # every vehicle of a mesoscopic run, which shows as a file without any lane.
    for has_lanes in (True, False):
        samples = Samples(start_s, end_s)
        with open_text(path) as text:
            pieces = chunks(path, text)
            first = next(pieces, "")
            if not first.strip():
                raise ValueError(f"{path} is empty")
            pieces = itertools.chain([first], pieces)
            if first.lstrip().startswith("<"):
                _read_xml(path, pieces, samples)
                break
            _read_csv(path, _lines(pieces), samples, has_lanes)
        if samples.ids:
            break
    if not samples.ids:
        raise ValueError(f"{path} has no vehicles")
    return samples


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
            elif tag == "vehicle":
                raise LineError("a <vehicle> comes before any <timestep>")
        except KeyError as error:
            raise LineError(f"<{tag}> lacks the attribute {error}") from None

    def on_comment(text: str) -> None:
        if not seen_root and "<fcd-output" in text:
            samples.says_degrees = bool(_GEO_OPTION.search(text))

    parse_xml(path, pieces, on_element, on_comment)


def _lines(pieces: Iterator[str]) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        *whole, rest = (rest + piece).split("\n")
        yield from whole
        if len(rest) > _MAX_LINE_CHARS:
            raise LineError("a line is too long for a CSV trace")
    yield rest


def _read_csv(path: str, lines: Iterator[str], samples: Samples, has_lanes: bool) -> None:
    line_number = 0
    try:
        for header in lines:
            line_number += 1
            if header.strip(f"{_SEPARATORS} ") and not header.lower().startswith(("sep=", "#")):
                break
        separator = max(_SEPARATORS, key=header.count)
        names = next(csv.reader([header], delimiter=separator), [])
        columns, prefix = _find_columns([name.strip().lower() for name in names])
        time, vehicle, x, y, angle, speed, lane, edge, kind = columns
        first_line, rows = (
            line_number,
            csv.reader(lines, delimiter=separator, skipinitialspace=True),
        )
        for row in rows:
            line_number = first_line + rows.line_num
            if len(row) != len(names) or not row[time]:
                if not "".join(row).strip():
                    continue
                if len(row) != len(names):
                    raise LineError(
                        f"{len(row)} fields under a header of {len(names)}; is the file cut off?"
                    )
            row.append("")  # what an absent column reads
            samples.set_time(row[time].replace(",", "."))
            if not (row[vehicle] or row[x]).strip() or row[kind].rstrip() in _PEOPLE_TYPES:
                continue
            if row[edge] and not row[lane] and (has_lanes or prefix not in ("vehicle_", "")):
                continue
            if not row[vehicle]:
                raise LineError("a position has no vehicle id")
            numbers = (row[x], row[y], row[angle], row[speed])
            if "," in row[x] or "," in row[y] or "," in row[angle] or "," in row[speed]:
                numbers = tuple(number.replace(",", ".") for number in numbers)  # type: ignore[assignment]
            samples.add(row[vehicle].strip(), *numbers)
    except (LineError, csv.Error) as error:
        raise ValueError(f"{path}, line {line_number}: {error}") from None


def _find_columns(names: list[str]) -> tuple[list[int], str]:
    """Where time, id, x, y, angle, speed, lane, edge and type are (or -1), and their prefix."""
    time = next((name for name in ("timestep_time", "time") if name in names), None)
    # SUMO names the columns after whatever it wrote first, be that a person.
    for prefix in ("vehicle_", "", "person_", "container_"):
        wanted = [
            prefix + name for name in ("id", "x", "y", "angle", "speed", "lane", "edge", "type")
        ]
        if time and all(name in names for name in wanted[:3]):
            if any(names.count(name) > 1 for name in (time, *wanted[:3])):
                raise LineError("a time, id, x or y column stands twice")
            return [names.index(name) if name in names else -1 for name in (time, *wanted)], prefix
    raise LineError(
        "unknown CSV layout: it needs the columns timestep_time, vehicle_id, vehicle_x and "
        f"vehicle_y (or time, id, x and y), and has {', '.join(names)!r:.200}"
    )
