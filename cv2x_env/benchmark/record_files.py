"""Writing files of records, and reading them back, even after a spreadsheet has saved them."""

import csv
import glob
import io
import itertools
import math
from array import array
from pathlib import Path

import numpy as np

from ..core.files import PathLike, read_text, write_columns
from ..core.records import Columns
from ..core.registry import WORLDS, get_environment
from .marks import marks_text
from .report_outputs import check_outputs, superseded_path

_MAX_BYTES = 2 << 30
_SEPARATORS = ",;\t|"
_HEADER_LINES = 20
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(("", "nan", "na", "n/a", "null"), math.nan)
_DRAWN = ("distance_m", "sinr_db", "latency_ms", "delivered", "satisfied")
_NEVER_EMPTY = ("episode", "delivered", "satisfied")
_OUR_HEADER = r"episode,.*,(delivered|satisfied)\b"


def check_records_path(path: PathLike) -> None:
    """Raise unless records can be written there, replacing at most an earlier file of records."""
    path = Path(path)
    if path.suffix.lower() != ".csv":
        raise ValueError(f"--records must be a .csv file, not {str(path)!r}")
    check_outputs(path.parent, {glob.escape(path.name): _OUR_HEADER})


def write_records(path: Path, records: Columns) -> None:
    """Write records as a CSV file.

    An earlier file with further columns is moved to `superseded/`, as a user may have added them.
    """
    if path.exists():
        with path.open(errors="replace") as file:
            header = set(file.readline().strip().split(","))
        if header - {"marks", "", *records}:
            path.rename(superseded_path(path))
    write_columns(path, records)


def read_records(path: PathLike) -> Columns:
    """Read the episode, the agent and the columns that figures use from a CSV file, as floats.

    An empty cell becomes NaN. If the file has a column `marks`, every row gets all the marks that
    any row has.
    """
    lines = io.StringIO(read_text(path, _MAX_BYTES))
    for line_number, header in enumerate(itertools.islice(lines, _HEADER_LINES), start=1):  # noqa: B007
        separator = max(_SEPARATORS, key=header.count)
        header_cells = next(csv.reader([header], delimiter=separator), [])
        names = ["_".join(name.lower().split()) for name in header_cells]
        if "episode" in names:
            break
    else:
        raise ValueError(f"{path} is no file of records: it lacks the column episode")
    agents = [
        definition.agent_name for definition in WORLDS.values() if definition.agent_name in names
    ]
    after_episode = names[names.index("episode") + 1 :]
    if not (agents or after_episode):
        raise ValueError(f"{path} lacks the agent's column, such as {get_environment().agent_name}")
    agent = (agents or after_episode)[0]
    values = array("d")
    kept = [
        i for want in ("episode", agent, *_DRAWN) for i, name in enumerate(names) if name == want
    ]
    if len({names[index] for index in kept}) < len(kept):
        raise ValueError(f"{path}: a column stands twice")
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    marks: dict[str, None] = {}
    try:
        for row in rows:
            if "".join(row).strip():
                if len(row) != len(names):
                    raise ValueError(f"{len(row)} fields under a header of {len(names)}")
                values.extend(_number(row[index], separator) for index in kept)
                if "marks" in names:
                    marks[row[names.index("marks")].strip()] = None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {line_number + rows.line_num}: {error}") from None
    table = np.frombuffer(values).reshape(-1, len(kept))
    columns = {names[index]: column for index, column in zip(kept, table.T, strict=True)}
    for name in (*_NEVER_EMPTY, agent):
        if name in columns and not np.isfinite(columns[name]).all():
            raise ValueError(f"{path}: the column {name} has an empty cell")
    return columns | ({"marks": np.broadcast_to(marks_text(marks), len(table))} if marks else {})


def _number(text: str, separator: str) -> float:
    word = text.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    try:
        value = float(word if separator == "," else word.replace(",", "."))
    except ValueError:
        value = math.inf
    if math.isinf(value):
        raise ValueError(f"{text!r:.40} is no number")
    return value
