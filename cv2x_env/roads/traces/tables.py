"""Reading floating-car data as a table: SUMO's CSV and Parquet, and its xml2csv's CSV."""

import _csv
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from ...core.extras import needs_extra
from . import headerless
from .samples import Samples
from .text import LineError

_SEPARATORS = ";,\t|"
_TITLE_LINES = 20
_OUR_UNIT = re.compile(r"[(\[]?(s|sec|m|m/s|deg|°|-)?[)\]]?")
_NAME_AND_UNIT = re.compile(r"(\w+) ?([(\[].*)")
_PEOPLE_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")
_WANTED = ("id", "x", "y", "angle", "speed", "lane", "edge", "type")
# What SUMO writes by default, for a file without a header.
_PLAIN = ["time", "id", "x", "y", "angle", "type", "speed", "pos", "lane", "edge", "slope"]
_SEPARATOR_AFTER_TIME = re.compile(
    r'\s*"?(?:timestep_time|time)"?([^\w"])|[\d.:]+(\W)', re.IGNORECASE
)
_GROUPED = re.compile(r"-?\d{1,3}(?:([.,])\d{3})(?:\1\d{3})*(?!\1)[.,]\d*")
_MAYBE_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")


def read_csv(path: str, lines: Iterator[str], samples: Samples, has_lanes: bool) -> None:
    """With any separator, decimal commas, and columns and rows in any order."""
    line_number, layout = 0, None
    rows: headerless.Rows | _csv.Reader | None = None
    try:
        for header in lines:
            line_number += 1
            is_comment = header.lower().startswith("sep=") or headerless.COMMENT.match(header)
            if header.strip(f"{_SEPARATORS} ") and not is_comment:
                break
        head = [header, *itertools.islice(lines, _TITLE_LINES)]
        titles = _count_titles(head)
        header, lines = head[titles], itertools.chain(head[titles + 1 :], lines)
        line_number += titles
        names, separator = _split_header(header)
        if _is_plain_row(names):
            names, lines, line_number = _PLAIN, itertools.chain([header], lines), line_number - 1
        elif layout := headerless.find_layout(header):
            # As between commas, 1,200 is refused: it may be a decimal or a thousand.
            names, separator, line_number = layout[0], ",", line_number - 1
            rows = headerless.Rows(itertools.chain([header], lines), layout[1])
        rows = rows or _csv_rows(lines, separator)
        _read_rows(path, names, rows, samples, has_lanes, separator)
    except (LineError, csv.Error) as error:
        raise ValueError(
            f"{path}, line {line_number + (rows.line_num if rows else 0)}: {error}"
        ) from None
    if layout:
        headerless.check_columns(path, samples)


def read_parquet(path: str, samples: Samples, has_lanes: bool) -> None:
    """The same columns as SUMO's CSV."""
    with needs_extra("parquet"):
        import pyarrow
        import pyarrow.parquet

    def rows(file: "pyarrow.parquet.ParquetFile", names: list[str]) -> Iterator[list[str]]:
        for batch in file.iter_batches(columns=names):
            texts = (
                column.cast(pyarrow.string()).fill_null("").to_pylist() for column in batch.columns
            )
            yield from map(list, zip(*texts, strict=True))

    try:
        file = pyarrow.parquet.ParquetFile(path)
        names = file.schema_arrow.names
        names = [names[index] for index in _find_columns(names)[0] if index >= 0]
        _read_rows(path, names, rows(file, names), samples, has_lanes, ";")
    except LineError as error:
        raise ValueError(f"{path}: {error}") from None
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged or cut-off Parquet file: {error}") from None


def _csv_rows(lines: Iterable[str], separator: str) -> "_csv.Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _split_header(header: str) -> tuple[list[str], str]:
    separator = max(_SEPARATORS, key=header.count)
    if separator not in header and (found := _SEPARATOR_AFTER_TIME.match(header)):
        separator = found[1] or found[2]
    return next(_csv_rows([header], separator), []), separator


def _count_titles(head: list[str]) -> int:
    """The lines above the first header that we know; 0 if there is none."""
    for index, line in enumerate(head):
        with contextlib.suppress(LineError, csv.Error):
            _find_columns(_split_header(line)[0])
            return index
        if line[:1].isdigit():  # a sample
            break
    return 0


def _without_unit(name: str) -> str:
    """Only a unit that we take goes, so that `x (ft)` is no x."""
    found = _NAME_AND_UNIT.fullmatch(name)
    return found[1] if found and _OUR_UNIT.fullmatch(found[2]) else name


def _is_plain_row(fields: list[str]) -> bool:
    if len(fields) != len(_PLAIN):
        return False
    is_number = {
        name: bool(re.fullmatch(r"-?[\d.:]+", text))
        for name, text in zip(_PLAIN, fields, strict=True)
    }
    is_empty = not any(fields[1:])
    numbers = (
        all(is_number[name] for name in ("x", "y", "angle", "speed")) and not is_number["type"]
    )
    return is_number["time"] and (is_empty or numbers)


def _read_rows(
    path: str,
    names: list[str],
    rows: Iterable[list[str]],
    samples: Samples,
    has_lanes: bool,
    separator: str,
) -> None:
    columns, prefix = _find_columns(names)
    time, vehicle, x, y, angle, speed, lane, edge, kind = columns
    people_first, people_types = prefix in ("person_", "container_"), set(_PEOPLE_TYPES)
    if people_first and kind < 0 and min(lane, edge) < 0:
        samples.concerns.append(
            f"{path} has persons, and lacks the type, or lane and edge, that tell them apart"
        )
    for row in rows:
        if len(row) != len(names) or not row[time]:
            if not "".join(row).strip():
                continue
            if len(row) != len(names):
                raise LineError(
                    f"{len(row)} fields in a table of {len(names)} columns; is the file cut off?"
                )
        row.append("")  # what an absent column reads
        if not samples.times_s and all(_OUR_UNIT.fullmatch(row[i].strip()) for i in (time, x, y)):
            continue  # a row of units
        samples.set_time(_plain_number(row[time], separator) if "," in row[time] else row[time])
        if not (row[vehicle] or row[x]).strip():
            continue
        if people_first and kind >= 0:  # the columns are named after the first row
            if not row[lane] and row[kind].rstrip() != "DEFAULT_VEHTYPE":
                people_types.add(row[kind].rstrip())
            people_first = False
        if row[kind].rstrip() in people_types:
            continue
        if row[edge] and not row[lane] and (has_lanes or people_first):
            continue
        if not row[vehicle]:
            raise LineError("a position has no vehicle id")
        numbers = [row[x], row[y], row[angle], row[speed]]
        if "," in row[x] or "," in row[y] or "," in row[angle] or "," in row[speed]:
            numbers = [_plain_number(number, separator) for number in numbers]
        samples.add(row[vehicle].strip(), *numbers)


def _plain_number(text: str, separator: str) -> str:
    """Without thousands separators, and with a decimal point."""
    text = text.strip()
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1], "").replace(",", ".")
    if text.count(",") + text.count(".") > 1 or (
        separator == "," and _MAYBE_GROUPED.fullmatch(text)
    ):
        raise LineError(
            f"in {text!r:.40} the comma may be a decimal or a thousands separator; "
            "save the numbers without thousands separators"
        )
    return text.replace(",", ".")


def _find_columns(header: list[str]) -> tuple[list[int], str]:
    """Where time, id, x, y, angle, speed, lane, edge and type are (or -1), and their prefix."""
    names = [_without_unit(name.strip().lower()) for name in header]
    time = next((name for name in ("timestep_time", "time") if name in names), None)
    # SUMO names the columns after whatever it wrote first, be that a person.
    for prefix in ("vehicle_", "", "person_", "container_"):
        wanted = [prefix + name for name in _WANTED]
        if time and all(name in names for name in wanted[:3]):
            if any(names.count(name) > 1 for name in (time, *wanted[:3])):
                raise LineError("a time, id, x or y column stands twice")
            return [names.index(name) if name in names else -1 for name in (time, *wanted)], prefix
    raise LineError(
        "unknown CSV layout: it needs a header with timestep_time, vehicle_id, vehicle_x and "
        f"vehicle_y (or time, id, x and y), and has {', '.join(names)!r:.200}"
    )
