"""The picture of both sidelinks: the road beside the resource grid, with collisions marked."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..core.arrays import Array, ratio
from ..core.charts import Axes, Figure
from ..roads.base import Roads
from ..roads.picture import MUTED, MapViewer, draw_map, marks, title
from .settings import BroadcastSettings
from .views import BroadcastSnapshot

# A packet is marked if at least this share of its receivers in range lost it to a collision.
_COLLIDED_SHARE = 0.1
_RED = "#d62728"
_USERS = {"unused": "#f4f5f7", "1 vehicle": "#c6dbef", "2": "#6baed6", "3 or more": "#2a6cab"}
# These boxes place the road and the grid in the figure, for a single road and for a map.
_STRIP_BOXES = ((0.06, 0.6, 0.85, 0.33), (0.06, 0.16, 0.85, 0.28))
_MAP_BOXES = ((0.06, 0.12, 0.5, 0.81), (0.7, 0.16, 0.27, 0.77))


class BroadcastViewer(MapViewer[BroadcastSnapshot]):
    """Shows the last step. Time runs to the right under a single road, and upward beside a map."""

    def __init__(self, scenario: BroadcastSettings, roads: Roads, slot_name: str) -> None:
        self._scenario = scenario
        self._roads = roads
        self._slot_name = slot_name
        self._is_strip = scenario.has_streets and scenario.is_one_road
        self._shares = ScalarMappable(Normalize(0, 1))

    def draw_still(self, figure: Figure, view: BroadcastSnapshot) -> None:
        scenario, extent_m = self._scenario, self._roads.extent_m
        road, grid = map(figure.add_axes, _STRIP_BOXES if self._is_strip else _MAP_BOXES)
        draw_map(road, extent_m, self._roads.streets())
        if self._is_strip:  # Stretch the y axis, so that the lanes can be told apart.
            half_m = scenario.lanes_per_direction * scenario.lane_width_m
            road.set(xlim=extent_m[:2], ylim=(-half_m, half_m), aspect="auto")
        label = f"received within {scenario.prr_range_m:g} m"
        figure.colorbar(self._shares, road.inset_axes((1.015, 0, 0.015, 1)), label=label)

        slots, subchannels = view.senders.shape
        time, frequency = (grid.xaxis, grid.yaxis) if self._is_strip else (grid.yaxis, grid.xaxis)
        time.set_label_text(self._slot_name)
        frequency.set_label_text("subchannel")
        frequency.set_ticks(range(0, subchannels, subchannels // 11 + 1))
        across, up = (slots, subchannels) if self._is_strip else (subchannels, slots)
        grid.set(xlim=(-0.5, across - 0.5), ylim=(-0.5, up - 0.5))
        title(grid, "Vehicles on each resource")

        label = "collision: lost by a tenth of its receivers or more"
        handles = [Patch(color=colour, label=name) for name, colour in _USERS.items()]
        cross = Line2D([], [], color=_RED, ls="", marker="x", label=label)
        figure.legend(
            handles=[*handles, cross], loc="lower center", ncols=5, frameon=False, fontsize=9
        )

    def draw_step(self, panels: list[Axes], view: BroadcastSnapshot) -> Iterator[Artist]:
        road, grid = panels
        places_m, has_sent = view.vehicle_positions_m, view.receivers > 0
        collided = ratio(view.collided, view.receivers) >= _COLLIDED_SHARE
        colours = self._shares.to_rgba(view.received[has_sent] / view.receivers[has_sent])
        yield marks(road, places_m[~has_sent], "o", 2.5, MUTED)
        yield marks(road, places_m[has_sent], "o", 36, colours)
        yield _crosses(road, places_m[collided], 45)
        heading = f"After {int(view.clock_ms):,} ms: {view.active.sum():,} vehicles"
        if has_sent.any():
            heading += f", PRR {view.received.sum() / view.receivers.sum():.3f} in this period"
        yield title(road, heading)

        users = view.senders.T if self._is_strip else view.senders
        up, across = (np.arange(size + 1) - 0.5 for size in users.shape)
        shades = ListedColormap(list(_USERS.values()))
        yield grid.pcolormesh(across, up, users, cmap=shades, vmin=0, vmax=3)
        resources = view.last_resource[collided & (view.last_resource[:, 0] >= 0)]
        yield _crosses(grid, resources if self._is_strip else resources[:, ::-1], 22)


def _crosses(axes: Axes, places: Array, area: float) -> Artist:
    return marks(axes, places, "x", area, "none", edgecolors=_RED, linewidths=1.2)
