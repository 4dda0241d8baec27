"""How all our charts are drawn and saved, in the size and style of an IEEE paper's figures."""

import colorsys
import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .extras import needs_extra
from .files import PathLike, write_atomically

with needs_extra("render"):
    from matplotlib import rc_context
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Style = dict[str, Any]  # A style holds keyword arguments for matplotlib's lines.

# These are the widths of one column and of a whole page in IEEE's two-column layout.
COLUMN_INCHES = 3.5
PAGE_INCHES = 7.16
_LABEL_PT = 8
_SMALL_PT = 7
# These are the rough sizes of a legend's letters, sample lines and rows.
_LETTER_INCHES = 0.053
_HANDLE_INCHES = 0.42
_LEGEND_ROW_INCHES = 0.135
_Y_LABEL_LETTERS = 26  # A line of this many letters is no longer than a panel is high.
_TITLE_LETTER_INCHES = 0.07
_Y_AXIS_INCHES = 0.6  # The y axis takes this much of a panel's width away from the title.
_PRINT_DPI = 150
_CHART_DPI = 200
_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f"),
    *("#bcbd22", "#17becf", "#000000", "#1b2a80", "#f2c200", "#005c2e", "#ff9896", "#7a0177"),
    *("#98df8a", "#aec7e8", "#a63603", "#00e0a0"),
)
_MARKERS = "osD^v<>PX*hp"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# This maps a name's ending to its unit. The longer endings come first.
_UNITS = {"bps_hz": "bit/s/Hz", "kmh": "km/h", "mbps": "Mbit/s", "dbm": "dBm", "db": "dB"}
_UNITS |= {"ghz": "GHz", "mhz": "MHz", "khz": "kHz", "hz": "Hz", "mw": "mW", "dbi": "dBi"}
_UNITS |= {unit: unit for unit in ("ms", "m", "s", "bytes", "bits")}
_WORDS = {"num": "number of", "rbs": "RBs", "ivues": "I-VUEs", "ivue": "I-VUE"}
_WORDS |= {word: word.upper() for word in ("v2v", "v2i", "los", "nlos", "sinr", "prr", "mcs")}


class Line(NamedTuple):
    """One series of a chart. Lines with one label share an entry of the legend.

    Attributes:
        label: Its name in the legend, which is never read as mathematics. None leaves it out of the
            legend.
        x: (points,), or None for a level line at the single value `y`.
        y: (points,), or (3, points) for the means and the lower and upper ends of their intervals.
        style: Keywords of matplotlib's lines, such as those of `series_style`.
        band: Whether the intervals are shaded. Otherwise they are bars.
    """

    label: str | None
    x: ArrayLike | None
    y: ArrayLike
    style: Style
    band: bool = False


class Panel(NamedTuple):
    """One pair of axes. `options` are keywords of matplotlib's `Axes.set`, such as `ylim`."""

    x_label: str
    y_label: str
    lines: Sequence[Line]
    title: str = ""
    options: Mapping[str, Any] = {}


def line_chart(
    panels: Sequence[Panel], columns: int = 3, size_inches: tuple[float, float] | None = None
) -> Figure:
    """Draw panels in rows of at most `columns`, above one legend. `size_inches` is a panel's."""
    columns = min(columns, len(panels))
    figure, all_axes = new_chart(-(-len(panels) // columns), columns, size_inches)
    for axes in all_axes[len(panels) :]:
        axes.remove()
    width, height = figure.get_size_inches()
    letters = int((width / columns - _Y_AXIS_INCHES) / _TITLE_LETTER_INCHES)
    titles = [textwrap.fill(panel.title, letters, break_on_hyphens=False) for panel in panels]
    more_lines = max(title.count("\n") for title in titles) * len(all_axes) // columns
    figure.set_size_inches(width, height + more_lines * _LEGEND_ROW_INCHES)
    for axes, panel, title in zip(all_axes, panels, titles, strict=False):
        for line in panel.lines:
            _draw(axes, line)
        plain_labels(axes, panel.x_label, panel.y_label, title)
        axes.set(**panel.options)
    styles = {
        line.label: line.style | {"markevery": None}
        for panel in panels
        for line in panel.lines
        if line.label
    }
    if styles:
        add_legend(figure, styles)
    return figure


def _draw(axes: Axes, line: Line) -> None:
    y = np.asarray(line.y, float)
    if line.x is None:
        axes.axhline(y.item(), markevery=[1], clip_on=False, **line.style)
    elif y.ndim == 1:
        axes.plot(line.x, y, **line.style)
    elif line.band and y.shape[1] > 1:  # A band around one point would have no width.
        axes.plot(line.x, y[0], **line.style)
        axes.fill_between(line.x, y[1], y[2], color=line.style["color"], alpha=0.15, lw=0)
    else:
        axes.errorbar(line.x, y[0], abs(y[1:] - y[0]), capsize=2, **line.style)


def new_chart(
    rows: int = 1, columns: int = 1, size_inches: tuple[float, float] | None = None
) -> tuple[Figure, Array]:
    """Make a figure, and return it with a flat array of its axes.

    A figure with one column of panels is as wide as a column of a page. With more, it is as wide as
    the page. `size_inches` sets another size for each panel.
    """
    usual = (COLUMN_INCHES, 2.3) if columns == 1 else (PAGE_INCHES / columns, 2.1)
    width, height = size_inches or usual
    figure = Figure((width * columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, lw=0.5)
        axes.tick_params(which="both", labelsize=_SMALL_PT)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_size(_LABEL_PT)
            axis.get_offset_text().set_size(_SMALL_PT)
    return figure, panels


def series_style(index: int) -> Style:
    """Give a series its own colour, and dashes and a marker that set it apart in grey print."""
    colour = colorsys.hsv_to_rgb(index * _GOLDEN_RATIO % 1, 0.7, 0.7)
    return {
        "color": _COLOURS[index] if index < len(_COLOURS) else colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.1,
        "markersize": 3.5,
    }


def in_words(name: str) -> str:
    """Turn a name into an axis label, so that "payload_bytes" becomes "payload (bytes)"."""
    ending = next((one for one in _UNITS if name.endswith(f"_{one}")), None)
    words = name.removesuffix(f"_{ending}").split("_")
    text = " ".join(_WORDS.get(word, word) for word in words)
    return f"{text} ({_UNITS[ending]})" if ending else text


def plain_labels(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    """Label axes with text that may be a user's, and so is never read as mathematics."""
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(
        textwrap.fill(y_label, _Y_LABEL_LETTERS, break_on_hyphens=False), parse_math=False
    )
    axes.set_title(title, parse_math=False, size=_LABEL_PT)


def add_legend(figure: Figure, styles: Mapping[str, Style]) -> None:
    """Put a legend under the panels, which keep their height. Names are not read as mathematics."""
    width, height = figure.get_size_inches()
    letters = int((width - _HANDLE_INCHES) / _LETTER_INCHES)
    # Matplotlib hides a label that starts with an underscore, so each gets a space first.
    labels = [textwrap.fill(f" {name}", letters) for name in styles]
    longest = min(max(map(len, labels)), letters)
    fitting = int(width / (longest * _LETTER_INCHES + _HANDLE_INCHES))
    columns = max(min(fitting, len(labels)), 1)
    lines = sum(label.count("\n") + 1 for label in labels)
    figure.set_size_inches(width, height + -(-lines // columns) * _LEGEND_ROW_INCHES)
    legend = figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=_SMALL_PT,
        handlelength=3,
        handletextpad=0.2,
        columnspacing=0.8,
        labelspacing=0.3,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def chart_bytes(figure: Figure, file_type: str = "png", dpi: int = _PRINT_DPI) -> bytes:
    """Return the figure as a file's content, without a date, so equal figures give equal files."""
    content = io.BytesIO()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(file_type)
    # This selects TrueType fonts, because IEEE refuses Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=file_type, dpi=dpi, metadata=undated)
    return content.getvalue()


def save_chart(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the file's ending names."""
    write_atomically(path, chart_bytes(figure, Path(path).suffix[1:].lower()))


def as_file_name(name: str) -> str:
    """Return the file name that `save_for_print` would use, as a disk that ignores case sees it."""
    return _safe(name).lower()


def _safe(name: str) -> str:
    return re.sub(r"\W+", "_", name)[:150]


def save_for_print(
    figure: Figure, folder: PathLike, name: str, endings: tuple[str, ...] = ("png", "pdf")
) -> Path:
    """Write a figure as PNG and PDF, under a safe form of `name`; return their path's stem."""
    path = Path(folder) / _safe(name)
    for ending in endings:
        write_atomically(f"{path}.{ending}", chart_bytes(figure, ending, _CHART_DPI))
    return path
