"""What all our charts share: a plain style, and saving in one step."""

import io
from pathlib import Path
from typing import Any

from .extras import needs_extra
from .files import PathLike, write_atomically

with needs_extra("render"):
    from matplotlib.figure import Figure

_PRINT_DPI = 150


def new_chart(
    rows: int = 1, columns: int = 1, size_inches: tuple[float, float] = (5.6, 3.9)
) -> tuple[Figure, Any]:
    """A figure and a flat array of its axes; `size_inches` is that of one of them."""
    figure = Figure((size_inches[0] * columns, size_inches[1] * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def chart_bytes(figure: Figure, file_type: str = "png") -> bytes:
    """The figure as a file's content. It carries no date, so equal figures give equal files."""
    content = io.BytesIO()
    undated: Any = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(file_type)
    figure.savefig(content, format=file_type, dpi=_PRINT_DPI, metadata=undated)
    return content.getvalue()


def save_chart(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the file's ending names."""
    write_atomically(path, chart_bytes(figure, Path(path).suffix[1:].lower()))
