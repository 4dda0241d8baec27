"""What all our charts share: a plain style, and saving in one step."""

import colorsys
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array
from .extras import needs_extra
from .files import PathLike, write_atomically

with needs_extra("render"):
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_PRINT_DPI = 150
_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f"),
    *("#bcbd22", "#17becf", "#000000", "#1b2a80", "#f2c200", "#005c2e", "#ff9896", "#7a0177"),
    *("#98df8a", "#aec7e8", "#a63603", "#00e0a0"),
)
_MARKERS = "osD^v<>PX*hp"
_GOLDEN_RATIO = (5**0.5 - 1) / 2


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


def series_style(index: int) -> dict[str, Any]:
    """A colour that no other series has, and a marker."""
    colour: Any = colorsys.hsv_to_rgb(index * _GOLDEN_RATIO % 1, 0.7, 0.7)
    return {
        "color": _COLOURS[index] if index < len(_COLOURS) else colour,
        "marker": _MARKERS[index % len(_MARKERS)],
    }


def plain_labels(axes: Any, x_label: str, y_label: str, title: str = "") -> None:
    """Label axes with text that may be a user's, and so is never read as mathematics."""
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.set_title(title, parse_math=False)


def add_legend(figure: Figure, styles: Mapping[str, Mapping[str, Any]], columns: int) -> None:
    """Put a legend under the panels. Its names stay text."""
    handles = [Line2D([], [], **style) for style in styles.values()]
    labels = [f" {name}" for name in styles]  # a leading _ would hide one
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def chart_bytes(figure: Figure, file_type: str = "png") -> bytes:
    """The figure as a file's content. It carries no date, so equal figures give equal files."""
    content = io.BytesIO()
    undated: Any = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(file_type)
    figure.savefig(content, format=file_type, dpi=_PRINT_DPI, metadata=undated)
    return content.getvalue()


def chart_image(figure: Figure) -> Array:
    """The figure as an RGB image (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def save_chart(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the file's ending names."""
    write_atomically(path, chart_bytes(figure, Path(path).suffix[1:].lower()))
