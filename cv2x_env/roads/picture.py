"""The base of every viewer: a map of the roads, and light artists for what changes in each step."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import IdentityTransform
from numpy.typing import ArrayLike

from ..core.arrays import Array

View = TypeVar("View")
INK, MUTED, PALE = "#20242b", "#9aa1ab", "#f1f2f4"
SIZE_INCHES = (11, 6.4)
# These are the map's left, bottom, width and height, as shares of the figure.
MAP_BOX = (0.075, 0.08, 0.495, 0.868)
ARC_POINTS = 33
_ON_TOP = 6  # A step's artists share this z-order, so they are drawn in the order that they came.


class MapViewer(Generic[View]):
    """Draws snapshots, as figures for print and as frames of a video.

    A subclass defines `draw_still` and `draw_step`. For frames the still parts are drawn once, and
    again only when `scales` changes.
    """

    _drawn_for: object = None

    def draw_still(self, figure: Figure, view: View) -> None:
        """Add the axes, with their limits, labels and legends."""
        raise NotImplementedError

    def draw_step(self, panels: list[Axes], view: View) -> Iterator[Artist]:
        """Add to those axes what shows this snapshot, and yield each artist, the lowest first."""
        raise NotImplementedError

    def scales(self, view: View) -> object:
        """Return everything that `draw_still` takes from the snapshot."""
        return None

    def note(self, view: View) -> None:
        """Remember a step without drawing it. By default nothing of earlier steps is shown."""

    def figure(self, view: View, caption: str = "") -> Figure:
        """Draw a snapshot as a new matplotlib figure."""
        self.note(view)
        figure = self._still_figure(view, caption)
        for artist in self.draw_step(figure.axes, view):
            artist.set_zorder(_ON_TOP)
        return figure

    def image(self, view: View, caption: str = "") -> Array:
        """Draw a snapshot, and return the picture as RGB values (height, width, 3)."""
        self.note(view)
        if (wanted := (self.scales(view), caption)) != self._drawn_for:
            self._canvas = FigureCanvasAgg(self._still_figure(view, caption))
            self._canvas.draw()
            self._background = self._canvas.copy_from_bbox(self._canvas.figure.bbox)
            self._drawn_for = wanted
        self._canvas.restore_region(self._background)
        for artist in self.draw_step(self._canvas.figure.axes, view):
            artist.draw(self._canvas.get_renderer())
            artist.remove()
        # Copying colour by colour is several times as fast as copying a slice of three.
        return np.dstack([*np.asarray(self._canvas.buffer_rgba()).transpose(2, 0, 1)[:3]])

    def _still_figure(self, view: View, caption: str) -> Figure:
        figure = Figure(SIZE_INCHES, dpi=100)
        self.draw_still(figure, view)
        for axes in figure.axes[1:]:  # A step's bars and cells would cover the panels' borders.
            axes.spines[:].set_position(("outward", 0.8))
        figure.text(0.004, 0.995, caption, va="top", size=8, color="0.35", parse_math=False)
        return figure


def draw_map(
    axes: Axes,
    extent_m: Sequence[float],
    streets: Iterable[Any] | None,
    buildings: Sequence[Array] = (),
) -> None:
    """Draw a square map on `axes`, and set its limits and labels."""
    axes.add_collection(PolyCollection(buildings, facecolors="#f3eee4", edgecolors="#d8cfbd"))
    if streets is not None:
        axes.add_collection(LineCollection(list(streets), colors="#e0e3e7", lw=5, capstyle="round"))
    x_from, x_to, y_from, y_to = extent_m
    half_m = 0.53 * max(x_to - x_from, y_to - y_from, 1)
    x_m, y_m = (x_from + x_to) / 2, (y_from + y_to) / 2
    axes.set(xlim=(x_m - half_m, x_m + half_m), ylim=(y_m - half_m, y_m + half_m), aspect=1)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    # Long numbers would push the label off the picture.
    axes.yaxis.set_major_locator(MaxNLocator(6))
    axes.tick_params(axis="y", labelrotation=90)
    for label in axes.get_yticklabels():
        label.set_verticalalignment("center")


def title(axes: Axes, text: str) -> Artist:
    """Add a heading above the left corner of `axes`."""
    return axes.text(0, 1.01, text, size=11, va="bottom", transform=axes.transAxes)


def marks(
    axes: Axes, places: ArrayLike, shapes: str | Sequence[Path], area: Any, fill: Any, **style: Any
) -> Artist:
    """Draw markers at `places` (marks, 2), like `Axes.scatter` but without its slow checks.

    `shapes` is one marker's name, or a path for each mark. `area` is in points squared.
    """
    if isinstance(shapes, str):
        marker = MarkerStyle(shapes)
        shapes = [marker.get_path().transformed(marker.get_transform())]
    places = np.reshape(places, (-1, 2))
    collection = PathCollection(
        shapes if len(places) else [],
        np.atleast_1d(area),
        offsets=places,
        offset_transform=axes.transData,
        transform=IdentityTransform(),
        facecolors=fill,
        **{"linewidths": 0} | style,
    )
    return axes.add_collection(collection, autolim=False)


def labels(axes: Axes, places: ArrayLike, texts: Sequence[object], size: Any = 7) -> Artist:
    """Draw short texts, centred on `places`. They are outlines, which is far faster than `Text`."""
    return marks(axes, places, [_outline(str(text)) for text in texts], np.square(size), "black")


@functools.lru_cache(maxsize=4096)
def _outline(text: str) -> Path:
    path = TextPath((0, 0), text, size=1)
    corners = path.vertices[path.codes != Path.CLOSEPOLY]
    return Path(path.vertices - (corners.min(axis=0) + corners.max(axis=0)) / 2, path.codes)


def lines(axes: Axes, paths: Sequence[Array], **style: Any) -> Artist:
    """Draw a line through the points (points, 2) of each of `paths`."""
    return axes.add_collection(LineCollection(paths, **style), autolim=False)


def boxes(axes: Axes, left: Any, right: Any, low: Any, high: Any, **style: Any) -> Artist:
    """Draw rectangles between these edges, which are arrays that broadcast together."""
    corners = np.broadcast_arrays(left, low, right, low, right, high, left, high)
    outlines: Any = np.stack(corners, axis=-1).reshape(-1, 4, 2)
    return axes.add_collection(PolyCollection(outlines, linewidths=0, **style), autolim=False)


def arc(start: Array, end: Array, bow: float) -> Array:
    """Return points along a parabola whose control point lies `bow` lengths to the side."""
    step = end - start
    along = np.linspace(0, 1, ARC_POINTS)[:, None]
    return start + along * step + 2 * along * (1 - along) * bow * np.array([-step[1], step[0]])
