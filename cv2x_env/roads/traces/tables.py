"""Reading floating-car data as a table: CSV, as SUMO and others write it, and Parquet."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Array
from ...core.extras import needs_extra
from . import headerless
from .samples import LENGTH_REMEDY, MAX_COORDINATE, PEOPLE_REMEDY, TIME_REMEDY, Samples
from .text import LineError, whole_lines

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = ";,\t|"
_HEAD_LINES = 1000  # The header must be among this many first lines.
_TITLE_LINES = 20
_NEEDED = {"time", "id", "x", "y"}
_NUMBERS = ("x", "y", "angle", "speed")
# An id stays text, so that 7 and 07 are two vehicles.
_TYPES = {"id": object, "lane": "category", "edge": "category", "type": "category"}
# Each column that is read has these spellings, the likeliest first. "{}" stands for a prefix such
# as "vehicle_".
_SPELLINGS = {
    "time": ("timestep_time", "{}time", "(sim_?)?time(_?stamp)?", "time_?step|t"),
    "id": ("{}id", "(vehicle|veh|car|node|track)_?id", "id", "vehicle|veh|vid"),
    **{axis: ("{}" + axis, f"({{}})?(pos(ition)?_?)?{axis}(_?pos(ition)?)?") for axis in "xy"},
    **{name: ("{}" + name, name) for name in ("angle", "speed", "lane", "edge", "type")},
}
_NAME_AND_UNIT = re.compile(r"(.*?)(?:[ _]*[(\[](.*)[)\]]|_(s|ms|m|ft|km|deg|rad))?$", re.DOTALL)
# A unit counts only in its own column: beside the time, "m" means minutes.
_NO_UNIT = re.compile(r"-|.*:.*|")
_DEGREES = ("deg", "degrees", "°")
_OF_POSITIONS = ("m", "meters", "metres", *_DEGREES)
_OUR_UNITS = {
    "time": ("s", "sec", "seconds"),
    "x": _OF_POSITIONS,
    "y": _OF_POSITIONS,
    "speed": ("m/s",),
    "angle": _DEGREES,
}
_PEOPLE_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")
_SEPARATOR_AFTER_TIME = re.compile(
    r'\s*"?(?:timestep_time|time)"?([^\w"])|[\d.:]+(\W)', re.IGNORECASE
)
_GROUPED = re.compile(r"-?\d{1,3}(?:([.,])\d{3})(?:\1\d{3})*(?!\1)[.,]\d*")
_MAYBE_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_MAYBE_GROUPED_BY_POINT = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,\d+")


def read_csv(path: str, pieces: Iterator[str], samples: Samples) -> None:
    """Read a CSV trace into `samples`.

    It may have any separator and decimal commas, and its columns and rows may be in any order.
    """
    import pandas as pd

    table = _Table(samples)
    try:
        head = next(pieces).split("\n", _HEAD_LINES)
        index = _find_header(head[:_HEAD_LINES])
        table.line = index + 1
        names, separator = split_line(head[index])
        if layout := headerless.find_layout(head[index]):
            names, separator = layout[0], "\t"
        else:
            index += 1
        if table.choose_columns(names, split_line("".join(head[index : index + 1]))[0]):
            index += 1
        # A number such as 1,200 may be a decimal or a thousand. It is refused in a file that is
        # separated by commas or has no header.
        table.doubts_commas = separator == "," or layout is not None
        named = {at: name for name, at in table.columns.items()}
        labels = [named.get(at, str(at)) for at in range(len(names))]
        for piece in itertools.chain(["\n".join(head[index:])], pieces):
            text = whole_lines(piece)
            if layout:
                text = headerless.as_tabbed(text, layout[1])
            content = f"{separator.join(labels)}\n{text}\n".encode()
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                usecols=list(table.columns),
                dtype=_TYPES,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=separator != " " and " " in text,
                index_col=False,
                low_memory=False,
            )
            # pandas pads a short row and cuts a long one, so count the fields.
            separators = np.count_nonzero(np.frombuffer(content, np.uint8) == ord(separator))
            if separators != (len(frame) + 1) * (len(names) - 1):
                for line, row in enumerate(_rows(text, separator), index + 1):
                    if len(row) != len(names) and "".join(row).strip():
                        table.line = line
                        raise LineError(
                            f"{len(row)} fields in {len(names)} columns; is the file cut off?"
                        )
            frame.index += index + 1
            table.add(frame)
            index += len(frame)
    except pd.errors.ParserError as error:
        raise ValueError(f"{path} is malformed, perhaps by an unclosed quote: {error}") from None
    except (LineError, csv.Error) as error:
        raise ValueError(f"{path}, line {table.line}: {error}") from None
    if layout:
        headerless.check_columns(samples)


def read_parquet(path: str, samples: Samples) -> None:
    """Read a Parquet trace into `samples`. It has the same columns as a CSV trace."""
    with needs_extra("parquet"):
        import pyarrow
        import pyarrow.parquet

    table = _Table(samples)
    try:
        file = pyarrow.parquet.ParquetFile(path)
        names = file.schema_arrow.names
        table.choose_columns(names, [])
        named = {names[at]: name for name, at in table.columns.items()}
        for batch in file.iter_batches(columns=list(named)):
            table.add(batch.to_pandas(ignore_metadata=True).rename(columns=named))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged or cut-off Parquet file: {error}") from None


class _Table:
    """Turns pieces of one table into samples. After an error, `line` is where it was."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._has_lanes = samples.has_lanes
        self._people_types = set(_PEOPLE_TYPES)
        self.doubts_commas = False
        self.line = 1

    def choose_columns(self, header: list[str], below: list[str]) -> bool:
        """Find the columns to read, and refuse a unit that they state and the settings do not.

        Returns whether the row `below` the header gives the units.
        """
        settings = self._samples.settings
        self.columns, units, self._person_is_next = _find_columns(header)
        has_units = len(below) == len(header) and not any(
            re.search(r"\d", below[self.columns[name]]) for name in ("time", "x", "y")
        )
        for name, at in list(self.columns.items()):
            unit = (has_units and below[at].strip(" ()[]").lower()) or units[at]
            if _NO_UNIT.fullmatch(unit) or unit in _OUR_UNITS.get(name, ()):
                continue
            if name in ("angle", "speed"):  # Angles and speeds can also be derived from the moves.
                del self.columns[name]
            elif name == "time" and not settings.trace_time_unit_s:
                raise LineError(f"the times are in {unit!r:.20}; {TIME_REMEDY}")
            elif name in ("x", "y") and not settings.trace_length_unit_m:
                raise LineError(f"the positions are in {unit!r:.20}; {LENGTH_REMEDY}")
        self._is_sumos = "timestep_time" in header
        if self._has_lanes and self.columns.keys() & {"lane", "edge"}:
            self._person_is_next = False  # The lane and the edge tell persons from vehicles.
        else:
            self._samples.may_hold_persons = self._is_sumos
            if self._person_is_next and "type" not in self.columns:
                raise LineError(f"its persons cannot be told from vehicles; {PEOPLE_REMEDY}")
        return has_units

    def add(self, frame: "pd.DataFrame") -> None:
        """Add the vehicles among these rows, whose index gives their lines."""
        is_sample = frame["x"].notna().to_numpy()
        if not is_sample.all():  # SUMO gives an empty timestep a row with only its time.
            is_sample = is_sample | self._each(frame["id"], bool)
            is_timed = is_sample | self._each(frame["time"], bool)
            frame, is_sample = frame[is_timed], is_sample[is_timed]
        time_s = self._each(frame["time"], lambda text: self._samples.timestep(self._plain(text)))
        chosen = is_sample & ~self._is_person(frame, is_sample)
        frame = frame if chosen.all() else frame[chosen]
        rows = np.full((len(frame), 6), np.nan, order="F")
        rows[:, 0] = time_s[chosen]
        rows[:, 1] = self._each(frame["id"], self._vehicle_number)
        for at, name in enumerate(_NUMBERS, 2):
            if name in frame:
                is_text = frame[name].dtype.kind not in "iuf"
                rows[:, at] = self._reals(frame[name]) if is_text else frame[name]
        for row in np.flatnonzero(~(abs(rows[:, 2]) + abs(rows[:, 3]) < MAX_COORDINATE))[:1]:
            self.line = frame.index[row]
            raise LineError(
                f"vehicle {frame['id'].iloc[row]!r:.40} has a NaN or infinite position, "
                "or no number for it"
            )
        self._samples.add_rows(rows)

    def _is_person(self, frame: "pd.DataFrame", is_sample: Array) -> Array:
        """Mark the rows of persons and containers, which SUMO puts in the vehicles' columns."""
        found = np.zeros(len(frame), bool)
        if self._has_lanes and "edge" in frame:
            found = self._each(frame["edge"], bool)
        if self._has_lanes and "lane" in frame:
            has_lane = self._each(frame["lane"], bool)
            found = ~has_lane & (found if "edge" in frame else self._is_sumos)
        if "type" in frame:
            # The columns are named after a person, so the first sample is a person's.
            if self._person_is_next and is_sample.any():
                self._person_is_next = False
                first_type = str(frame["type"].iloc[is_sample.argmax()]).strip()
                self._people_types |= {first_type} - {"DEFAULT_VEHTYPE"}
            found |= self._each(frame["type"], self._people_types.__contains__)
        return found

    def _each(self, column: "pd.Series", convert: Callable[[str], object]) -> Array:
        """Convert the text of each cell. Equal cells share one call."""
        codes, values = column.array.factorize()
        texts = [str(value).strip() for value in np.asarray(values, object)]
        if (is_empty := codes < 0).any():
            codes[is_empty] = len(texts)
            texts.append("")
        converted = []
        try:
            for text in texts:
                converted.append(convert(text))
        except LineError:
            self.line = column.index[np.argmax(codes == len(converted))]
            raise
        return np.array(converted or [False])[codes]

    def _vehicle_number(self, text: str) -> int:
        if not text:
            raise LineError("a position has no vehicle id")
        return self._samples.numbers[text]

    def _reals(self, column: "pd.Series") -> Array:
        doubts_points = has_decimal_commas(column)
        return self._each(column, lambda text: self._real(text, doubts_points))

    def _real(self, text: str, doubts_points: bool) -> float:
        plain = plain_number(text, self.doubts_commas, doubts_points)
        try:
            return float(plain or "nan")
        except ValueError:
            raise LineError(f"{text!r:.40} is no number") from None

    def _plain(self, text: str) -> str:
        return plain_number(text, self.doubts_commas)


def has_decimal_commas(cells: Iterable[object]) -> bool:
    """Return whether any of these cells is a number with a decimal comma."""
    return any(isinstance(cell, str) and _DECIMAL_COMMA.fullmatch(cell.strip()) for cell in cells)


def plain_number(text: str, doubts_commas: bool, doubts_points: bool = False) -> str:
    """Rewrite a number without thousands separators, and with a decimal point."""
    if doubts_points and _MAYBE_GROUPED_BY_POINT.fullmatch(text):
        raise LineError(
            f"other numbers have decimal commas, so the point in {text!r} may be a thousands "
            "separator; save the numbers without thousands separators"
        )
    if "," not in text:
        return text
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1], "").replace(",", ".")
    if text.count(",") + text.count(".") > 1 or (doubts_commas and _MAYBE_GROUPED.fullmatch(text)):
        raise LineError(
            f"in {text!r:.40} the comma may be a decimal or a thousands separator; "
            "save the numbers without thousands separators"
        )
    return text.replace(",", ".")


def split_line(line: str) -> tuple[list[str], str]:
    """Split a line into its fields, and return them with the separator that was found."""
    separator = max(_SEPARATORS, key=line.count)
    if separator not in line and (found := _SEPARATOR_AFTER_TIME.match(line)):
        separator = found[1] or found[2]
    return next(_rows(line, separator)), separator


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(text.split("\n"), delimiter=separator, skipinitialspace=separator != " ")


def _find_header(lines: list[str]) -> int:
    """Return the index of the first known header, or else of the first line with any content."""
    filled = [
        index
        for index, line in enumerate(lines)
        if line.strip(f"{_SEPARATORS} ") and not headerless.COMMENT.match(line)
    ]
    for index in filled[:_TITLE_LINES]:
        with contextlib.suppress(LineError, csv.Error):
            _find_columns(split_line(lines[index])[0])
            return index
    return filled[0] if filled else 0


def _find_columns(header: list[str]) -> tuple[dict[str, int], list[str], bool]:
    """Return the places and units of the columns that are read, and whether a person is first.

    SUMO names the columns after whatever it wrote first, even if that is a person.
    """
    parts = [_NAME_AND_UNIT.findall(name.strip().lower())[0] for name in header]
    names = [re.sub(r"[ .-]", "_", name) for name, *_ in parts]
    for kind in ("vehicle", "person", "container"):
        columns = {}
        for column, spellings in _SPELLINGS.items():
            for spelling in spellings:
                pattern = spelling.format(f"(timestep_)?{kind}_")
                if found := [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]:
                    if len(found) > 1 and column in _NEEDED:
                        raise LineError("a time, id, x or y column stands twice")
                    columns[column] = found[0]
                    break
        if columns.keys() >= _NEEDED:
            return columns, ["".join(unit) for _, *unit in parts], kind != "vehicle"
    raise LineError(
        "unknown CSV layout: it needs a header with timestep_time, vehicle_id, vehicle_x and "
        f"vehicle_y (or time, id, x and y), and has {', '.join(names)!r:.200}"
    )
