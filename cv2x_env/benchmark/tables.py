"""Tables of plain text, before any format's markup."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ..core.settings import unknown_name

# These are the policies to show. A mapping gives each a label.
Rows = Iterable[str] | Mapping[str, str]
MISSING = "-"


class Table(NamedTuple):
    """A table of plain text, which each format escapes in its own way."""

    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of_columns(cls, title: str, columns: Iterable[tuple[str, Sequence[str]]]) -> "Table":
        """Make a table from each column's heading and cells."""
        header, cells = zip(*columns, strict=True)
        return cls(title, list(header), list(map(list, zip(*cells, strict=True))))


class Best(str):
    """A cell that holds the best value of its column, which LaTeX and HTML set in bold."""


def with_best(
    cells: Sequence[str], values: Sequence[float | None], lower_is_better: bool
) -> list[str]:
    """Return a column's cells with the best ones marked, if at least two cells have a value."""
    known = [value for value in values if value is not None and not math.isnan(value)]
    best = (min if lower_is_better else max)(known) if len(known) > 1 else math.nan
    return [
        Best(cell) if value == best else cell for cell, value in zip(cells, values, strict=True)
    ]


def chosen_rows(rows: Rows, known: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return the label of each chosen row, which is empty if the row was given none.

    `known` has a pair (policy, row name) for each row. A policy's name chooses all its rows.
    """
    policy_of = {row: policy for policy, row in known}
    names = [rows] if isinstance(rows, str) else rows
    given = dict(rows) if isinstance(rows, Mapping) else dict.fromkeys(names, "")
    labels: dict[str, str] = {}
    for name, label in given.items():
        found = [row for row, policy in policy_of.items() if name in (row, policy)]
        if not found:
            raise ValueError(unknown_name("row", name, policy_of))
        labels |= {
            row: label and label + row.removeprefix(name) * (len(found) > 1) for row in found
        }
    if len({label or name for name, label in labels.items()}) < len(labels):
        raise ValueError("two rows have the same label")
    return labels
