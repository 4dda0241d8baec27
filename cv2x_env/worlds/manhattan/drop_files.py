"""Reading drops from a CSV file, which has a row for each vehicle of each drop."""

import csv
import io
import re
from collections.abc import Callable
from typing import Any

from ...core.files import read_text
from ...roads.traces.tables import has_decimal_commas, plain_number, split_line
from ...roads.traces.text import LineError

_MAX_BYTES = 64 << 20
_TITLE_LINES = 20
_NEEDED = ("vehicle", "x", "y", "receiver", "uplink")
_COLUMNS = ("drop", *_NEEDED)
_METRES = re.compile(r"[ _]*(\(m\)|\[m\]|[ _]m)$")
_FLAGS = dict.fromkeys(("1", "true", "yes"), True) | dict.fromkeys(("0", "false", "no", ""), False)
_WHOLE = re.compile(r"(\d+)[.,]0+")  # pandas writes 3 as 3.0 in a column that has empty cells.


def read_drops(path: str) -> dict[str, dict[str, Any]]:
    """Return the arguments of each `Drop` in the file, keyed by its label for error messages."""
    import pandas as pd

    lines = read_text(path, _MAX_BYTES).split("\n")
    header, names, separator = _find_header(path, lines)
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines[header:])),
            sep=separator,
            header=None,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="python",  # It alone tells the missing cells of a short row from empty ones.
        )
    except (pd.errors.ParserError, csv.Error) as error:
        raise ValueError(f"{path} is malformed, counting lines from its header: {error}") from None

    coordinates = table[[names.index("x"), names.index("y")]].to_numpy().ravel()
    doubts_points = has_decimal_commas(coordinates)

    def number(text: str) -> str:
        return plain_number(text, separator == ",", doubts_points)

    drops: dict[str, _Rows] = {}
    for line, cells in enumerate(table.to_numpy().tolist()[1:], header + 2):
        texts = [cell.strip() for cell in cells if isinstance(cell, str)]
        if not any(texts):
            continue
        try:
            if len(texts) < len(names):
                raise LineError(f"{len(texts)} fields in {len(names)} columns; is it cut off?")
            row = dict(zip(names, texts, strict=True))
            if row.get("drop") == "":
                raise LineError("the row names no drop")
            rows = drops.setdefault(_name(row.get("drop", "0")), _Rows())
            rows.add(row, number)
        except LineError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    if not drops:
        raise ValueError(f"{path} has no vehicles")
    labels = {name: f"{path}, drop {name:.40}" for name in drops}
    return {labels[name]: rows.arguments(labels[name]) for name, rows in drops.items()}


def _find_header(path: str, lines: list[str]) -> tuple[int, list[str], str]:
    """Return the index of the header's line, the column names and their separator."""
    for index, line in enumerate(lines[:_TITLE_LINES]):
        fields, separator = split_line(line[:10_000])
        names = [_METRES.sub("", field.strip().lower()) for field in fields]
        if set(names) >= set(_NEEDED):
            for name in (name for name in _COLUMNS if names.count(name) > 1):
                raise ValueError(f"{path}, line {index + 1}: the column {name} stands twice")
            return index, names, separator
    raise ValueError(
        f"{path} needs a header with the columns vehicle, x_m, y_m, receiver and uplink, and may "
        f"have drop too; it begins with {lines[0]!r:.100}"
    )


def _name(text: str) -> str:
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


class _Rows:
    """Collects one drop. A vehicle with several links has a row for each."""

    def __init__(self) -> None:
        self._positions_m: dict[str, list[float]] = {}
        self._links: list[tuple[str, str]] = []
        self._uplinks: dict[str, None] = {}

    def add(self, row: dict[str, str], plain: Callable[[str], str]) -> None:
        vehicle = _name(row["vehicle"])
        if not vehicle:
            raise LineError("the row names no vehicle")
        texts = [plain(row[axis]) for axis in "xy"]
        try:
            position_m = list(map(float, texts))
        except ValueError:
            raise LineError(f"x and y must be numbers, not {texts!r:.60}") from None
        if self._positions_m.setdefault(vehicle, position_m) != position_m:
            hint = "; the file has no column named drop" * ("drop" not in row)
            raise LineError(f"vehicle {vehicle:.40} stands at two places in one drop{hint}")
        if row["receiver"]:
            self._links.append((vehicle, _name(row["receiver"])))
        flag = _name(row["uplink"].lower())
        if flag not in _FLAGS:
            raise LineError(f"uplink must be 1, 0 or empty, not {flag!r:.40}")
        if _FLAGS[flag]:
            self._uplinks[vehicle] = None

    def arguments(self, label: str) -> dict[str, Any]:
        numbers = {vehicle: number for number, vehicle in enumerate(self._positions_m)}
        for sender, receiver in self._links:
            if receiver not in numbers:
                raise ValueError(
                    f"{label}: {sender:.40} sends to the unknown vehicle {receiver!r:.40}; leave "
                    "the receiver empty for a vehicle without a link"
                )
        return {
            "positions_m": list(self._positions_m.values()),
            "links": [[numbers[end] for end in link] for link in self._links],
            "uplinks": [numbers[vehicle] for vehicle in self._uplinks],
        }
