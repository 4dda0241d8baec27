"""Reading records back from CSV, as we write them or as pandas and spreadsheets save them."""

import csv
import io
import itertools
import math
from array import array

import numpy as np

from ..core.files import PathLike, read_text
from ..core.records import Columns

_MAX_BYTES = 2 << 30
_SEPARATORS = ",;\t|"
_HEADER_LINES = 20
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(("", "nan", "na", "n/a", "null"), math.nan)
_NEVER_EMPTY = ("episode", "delivered", "satisfied")


def read_records(path: PathLike) -> Columns:
    """Every column as floats, `episode` and the agent's first. An empty cell is NaN."""
    lines = io.StringIO(read_text(path, _MAX_BYTES))
    for line_number, header in enumerate(itertools.islice(lines, _HEADER_LINES), start=1):  # noqa: B007
        separator = max(_SEPARATORS, key=header.count)
        names = [
            name.strip().lower() for name in next(csv.reader([header], delimiter=separator), [])
        ]
        if "episode" in names[:-1]:
            break
    else:
        raise ValueError(
            f"{path} is no file of records: it needs the column episode, then the agent's"
        )
    first, values = names.index("episode"), array("d")
    kept = [index for index in (*range(first, len(names)), *range(first)) if names[index]]
    if len({names[index] for index in kept}) < len(kept):
        raise ValueError(f"{path}: a column stands twice")
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in rows:
            if "".join(row).strip():
                if len(row) != len(names):
                    raise ValueError(f"{len(row)} fields under a header of {len(names)}")
                values.extend(_number(row[index], separator) for index in kept)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {line_number + rows.line_num}: {error}") from None
    table = np.frombuffer(values).reshape(-1, len(kept))
    columns = {names[index]: column for index, column in zip(kept, table.T, strict=True)}
    for name in (*_NEVER_EMPTY, names[first + 1]):
        if name in columns and not np.isfinite(columns[name]).all():
            raise ValueError(f"{path}: the column {name} has an empty cell")
    return columns


def _number(text: str, separator: str) -> float:
    word = text.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    try:
        return float(word if separator == "," else word.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text!r:.40} is no number") from None
