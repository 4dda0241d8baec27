"""A picture of one world: the road beside the resource grid, with collisions marked."""

from typing import Generic, TypeVar

from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from ..core.arrays import Array, ratio
from ..core.charts import Axes, Figure
from ..roads.base import Roads
from ..roads.picture import RoadMap
from .settings import BroadcastSettings
from .views import BroadcastSnapshot

View = TypeVar("View", bound=BroadcastSnapshot)
_COLLIDED_SHARE = 0.1  # of a packet's receivers in range, from which it is marked
_USERS = {"unused": "#f4f5f7", "1 vehicle": "#c6dbef", "2": "#6baed6", "3 or more": "#2a6cab"}


def _mark(axes: Axes, x: ArrayLike, y: ArrayLike, size: float) -> Artist:
    label = "collision: lost by a tenth of its receivers or more"
    return axes.scatter(x, y, size, "#d62728", marker="x", linewidths=1.2, zorder=5, label=label)


class BroadcastViewer(Generic[View]):
    """Shows the last step. A world gives `grid`."""

    slot_name = "subframe"

    def __init__(self, scenario: BroadcastSettings, roads: Roads) -> None:
        self._scenario, self._map = scenario, RoadMap(roads.extent_m, roads.streets())
        self._is_strip = scenario.has_streets and scenario.is_one_road
        self._strip_m = (*roads.extent_m[:2], scenario.lanes_per_direction * scenario.lane_width_m)

    def grid(self, view: View, collided: Array) -> tuple[Array, tuple[Array, Array]]:
        """The senders on each (slot, subchannel), and the slots and subchannels of `collided`."""
        raise NotImplementedError

    def note(self, view: View) -> None:
        """Nothing of earlier periods is drawn."""

    def figure(self, view: View) -> Figure:
        """A new matplotlib figure."""
        figure = Figure((11, 6.4), 100)
        collided = ratio(view.collided, view.receivers) >= _COLLIDED_SHARE
        if self._is_strip:
            road, grid = (
                figure.add_axes((0.06, 0.6, 0.85, 0.33)),
                figure.add_axes((0.06, 0.16, 0.85, 0.28)),
            )
        else:
            road, grid = (
                figure.add_axes((0.06, 0.12, 0.5, 0.81)),
                figure.add_axes((0.7, 0.16, 0.27, 0.77)),
            )
        self._draw_road(road, view, collided)
        self._draw_grid(grid, view, collided)
        patches = [Patch(color=colour, label=name) for name, colour in _USERS.items()]
        handles = [*patches, _mark(grid, [], [], 36)]
        figure.legend(handles=handles, loc="lower center", ncols=5, frameon=False, fontsize=9)
        return figure

    def _draw_road(self, axes: Axes, view: View, collided: Array) -> None:
        self._map.draw(axes, view.vehicle_positions_m)
        if self._is_strip:  # the lanes are stretched apart
            x_from, x_to, half_m = self._strip_m
            axes.set(xlim=(x_from, x_to), ylim=(-half_m, half_m), aspect="auto")
        shares = ratio(view.received, view.receivers)
        x_m, y_m = view.vehicle_positions_m.T
        dots = axes.scatter(x_m, y_m, s=22, c=shares, vmin=0, vmax=1, zorder=4)
        _mark(axes, x_m[collided], y_m[collided], 45)
        label = f"received within {self._scenario.prr_range_m:g} m"
        axes.figure.colorbar(dots, axes.inset_axes((1.015, 0, 0.015, 1)), label=label)
        prr = view.received.sum() / max(view.receivers.sum(), 1)
        title = f"After {int(view.clock_ms):,} ms: {view.active.sum():,} vehicles, "
        title += f"PRR {prr:.3f} in this period"
        axes.set_title(title, loc="left", size=11)

    def _draw_grid(self, axes: Axes, view: View, collided: Array) -> None:
        users, marks = self.grid(view, collided)
        labels = [self.slot_name, "subchannel"]
        colours = ListedColormap(list(_USERS.values()))
        axes.imshow(
            users.T if self._is_strip else users,
            colours,
            vmin=0,
            vmax=3,
            aspect="auto",
            origin="lower",
            interpolation="nearest",
        )
        order = slice(None, None, 1 if self._is_strip else -1)
        _mark(axes, marks[order][0], marks[order][1], 22)
        axes.set(xlabel=labels[order][0], ylabel=labels[order][1])
        (axes.yaxis if self._is_strip else axes.xaxis).set_ticks(
            range(0, users.shape[1], users.shape[1] // 11 + 1)
        )
        axes.set_title("Vehicles on each resource", loc="left", size=11)
