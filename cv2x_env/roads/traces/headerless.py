"""WiLabV2Xsim's columns of time, id, x, y and perhaps speed, which have no header.

Nothing in such a file names its columns, so it is refused where its numbers suggest other ones.
"""

import re
from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array
from .samples import SPEED_M_S, TIME_REMEDY, TIME_S, TOP_SPEED_M_S, VEHICLE, Samples, X, Y
from .text import LineError

_NAMES = ["time", "id", "x", "y", "speed"]
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,:]*(e[-+]?\d+)?", re.IGNORECASE)
# To the end of the line. A spreadsheet's error, such as #N/A, is a value and no comment.
COMMENT = re.compile(r"(%|#(?!N/A|NAME\?|[A-Z/0]+!)).*")
_REMEDY = "without a header the columns must be time, id, x, y and perhaps speed, so add one"
_CHECKED_SAMPLES = 200_000
_SLACK_M, _SMOOTHER = 1.0, 4


class Rows(Iterator[list[str]]):
    """The fields of each line. Like a `csv.reader`, it counts them in `line_num`."""

    def __init__(self, lines: Iterator[str], separator: str | None) -> None:
        self._lines, self._separator, self.line_num = lines, separator, 0

    def __next__(self) -> list[str]:
        line = next(self._lines)
        self.line_num += 1
        return _fields(line, self._separator)


def find_layout(line: str) -> tuple[list[str], str | None] | None:
    """The columns' names and separator (None for blanks), if this first line starts with a time."""
    for separator in (";", "|", None, ","):
        fields = _fields(line, separator)
        if len(fields) < 3 or not _NUMBER.fullmatch(fields[0]) or "," in (fields[0][-1], fields[1]):
            continue
        if separator is None and line.strip().count("\t") >= 3 and re.search(r"\d \d", line):
            raise LineError("both tabs and spaces part the numbers; use no thousands separators")
        if len(fields) not in (4, 5):
            raise LineError(f"{len(fields)} columns and no header; {_REMEDY}")
        return _NAMES[: len(fields)], separator
    return None


def check_columns(path: str, samples: Samples) -> None:
    """Raise unless the samples that were read behave as time, id, x, y and speed."""
    rows = samples.first_rows(_CHECKED_SAMPLES)
    if doubt := _doubt_of_ids(rows, samples.ids) or _doubt_of_moves(rows):
        raise ValueError(f"{path}: {doubt}; {_REMEDY}")


def _fields(line: str, separator: str | None) -> list[str]:
    text = COMMENT.sub("", line).strip().rstrip(separator)
    return [field.strip(' \t"') for field in text.split(separator)]


def _doubt_of_ids(rows: Array, ids: list[str]) -> str | None:
    try:
        numbers = np.array([name.replace(",", ".") for name in ids], float)
    except ValueError:  # names can be nothing else
        return None
    for index in np.flatnonzero(numbers != np.round(numbers))[:1]:
        return f"the second column holds {ids[index]!r:.40}, which is no id"
    if (np.diff(rows[:, TIME_S]) < 0).any():
        return "the first column falls, so it may be the id and not the time"
    by_id, by_time = numbers[rows[:, VEHICLE].astype(int)], rows[:, TIME_S]
    if (
        _roughness_m(rows, by_id, by_time)
        > _SMOOTHER * _roughness_m(rows, by_time, by_id) + _SLACK_M
    ):
        return "the first two columns look like id and time, which gives far smoother tracks"
    return None


def _roughness_m(rows: Array, vehicle: Array, time: Array) -> float:
    """The usual change from one move to the next, if these columns are the id and the time."""
    order = np.lexsort((time, vehicle))
    change_m = np.hypot(*np.diff(rows[order, X : Y + 1], 2, axis=0).T)
    change_m = change_m[vehicle[order][2:] == vehicle[order][:-2]]
    return float(np.median(change_m)) if len(change_m) else np.nan


def _doubt_of_moves(rows: Array) -> str | None:
    rows = rows[np.lexsort((rows[:, TIME_S], rows[:, VEHICLE]))]
    change = np.diff(rows, axis=0)
    is_move = (change[:, VEHICLE] == 0) & (change[:, TIME_S] > 0)
    gap_s, moved_m = change[is_move, TIME_S], np.hypot(*change[is_move, X : Y + 1].T)
    stated_m = abs(rows[1:, SPEED_M_S] + rows[:-1, SPEED_M_S])[is_move] / 2 * gap_s
    if (abs(moved_m - stated_m) > np.maximum(moved_m, stated_m) / 2 + _SLACK_M).sum() > len(
        gap_s
    ) / 2:
        return (
            "the fifth column is not the speed in m/s of these moves, or the times are not seconds "
            f"(then {TIME_REMEDY})"
        )
    if (moved_m > np.fmax(TOP_SPEED_M_S * gap_s, 2 * stated_m)).sum() > len(gap_s) / 2:
        return "most moves are faster than any vehicle"
    return None
