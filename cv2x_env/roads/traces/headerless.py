"""WiLabV2Xsim's columns of time, id, x, y and perhaps speed, which have no header.

Nothing in such a file names its columns, so it is refused where its numbers suggest other ones.
"""

import re

import numpy as np

from ...core.arrays import Array
from .samples import TIME_S, VEHICLE, Samples, X, Y
from .text import LineError

_NAMES = ["time", "id", "x", "y", "speed"]
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,:]*(e[-+]?\d+)?", re.IGNORECASE)
# A comment runs to the end of the line. A spreadsheet's error, such as #N/A, is no comment.
COMMENT = re.compile(r"(%|^sep=|#(?!N/A|NAME\?|[A-Z/0]+!)).*")
_REMEDY = "without a header the columns must be time, id, x, y and perhaps speed, so add one"
_CHECKED_SAMPLES = 200_000
_SLACK_M, _SMOOTHER = 1.0, 4


def find_layout(line: str) -> tuple[list[str], str | None] | None:
    """Return the columns' names and their separator, or None unless the line starts with a time.

    A separator of None stands for blanks.
    """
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


def as_tabbed(text: str, separator: str | None) -> str:
    """The same lines without comments and padding, and with tabs between their fields."""
    return "\n".join("\t".join(_fields(line, separator)) for line in text.split("\n"))


def _fields(line: str, separator: str | None) -> list[str]:
    text = COMMENT.sub("", line).strip().rstrip(separator)
    return [field.strip(' \t"') for field in text.split(separator)]


def check_columns(samples: Samples) -> None:
    """Raise unless the first two columns behave as a time and an id."""
    rows, ids = samples.rows()[:_CHECKED_SAMPLES], list(samples.numbers)
    try:
        numbers = np.array([name.replace(",", ".") for name in ids], float)
    except ValueError:  # A column that holds text can only be the id.
        return
    for index in np.flatnonzero(numbers != np.round(numbers))[:1]:
        raise LineError(f"the second column holds {ids[index]!r:.40}, which is no id; {_REMEDY}")
    if (np.diff(rows[:, TIME_S]) < 0).any():
        raise LineError(f"the first column falls, so it may be the id and not the time; {_REMEDY}")
    by_id, by_time = numbers[rows[:, VEHICLE].astype(int)], rows[:, TIME_S]
    if (
        _roughness_m(rows, by_id, by_time)
        > _SMOOTHER * _roughness_m(rows, by_time, by_id) + _SLACK_M
    ):
        raise LineError(
            f"the first two columns look like id and time, as tracks are smoother so; {_REMEDY}"
        )


def _roughness_m(rows: Array, vehicle: Array, time: Array) -> float:
    """The usual change from one move to the next, if these columns are the id and the time."""
    order = np.lexsort((time, vehicle))
    change_m = np.hypot(*np.diff(rows[order, X : Y + 1], 2, axis=0).T)
    change_m = change_m[vehicle[order][2:] == vehicle[order][:-2]]
    return float(np.median(change_m)) if len(change_m) else np.nan
