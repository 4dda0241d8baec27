"""Tables of messages, kept as columns."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array

Columns = dict[str, Array]
_FLOOR_DB = -100  # what a power of 0 reads as


class Rows:
    """Gathers rows, many at a time."""

    def __init__(self) -> None:
        self._parts: list[Columns] = []

    def add(self, **columns: Array) -> None:
        """Append equally long arrays."""
        if not self._parts or len(columns["episode"]):
            self._parts.append(columns)

    def columns(self) -> Columns:
        """All rows, by episode and then in the order in which they came."""
        columns = joined(self._parts)
        order = np.argsort(columns["episode"], kind="stable")
        return {name: values[order] for name, values in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    """Tables of the same columns, one under another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def decibels(linear: Array) -> Array:
    """As float32. NaN stays NaN."""
    return (10 * np.log10(np.maximum(linear, 10 ** (_FLOOR_DB / 10)))).astype(np.float32)
