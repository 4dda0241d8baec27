"""The grid's snapshot."""

from .state import ManhattanSnapshot as ManhattanSnapshot
