"""A picture of one grid: the map with its links, and how far each payload has got."""

import numpy as np

from ...core.charts import Figure, series_style
from ...roads.picture import INK, MUTED, RoadMap
from .scenario import Manhattan
from .snapshot import ManhattanSnapshot

_QUIET_MW, _MAX_LABELS = 1e-6, 20


class ManhattanViewer:
    """Colours stand for RBs. A vehicle has that of its uplink, or is grey without one."""

    def __init__(self, scenario: Manhattan) -> None:
        self._scenario = scenario
        corners_m = np.array([(0, 0), scenario.map_size_m, scenario.base_station_m])
        (left_m, bottom_m), (right_m, top_m) = corners_m.min(axis=0), corners_m.max(axis=0)
        self._map = RoadMap((left_m, right_m, bottom_m, top_m), scenario.lane_lines())
        self._colours = [series_style(rb)["color"] for rb in range(scenario.rb_count)]
        uplinks = scenario.ivue_count
        self._rings = self._colours[:uplinks] + [MUTED] * (scenario.num_vehicles - uplinks)

    def note(self, view: ManhattanSnapshot) -> None:
        """Nothing of earlier subframes is drawn."""

    def figure(self, view: ManhattanSnapshot) -> Figure:
        """A new matplotlib figure."""
        figure = Figure((11, 6.4), 100)
        axes, places_m = figure.add_axes((0.075, 0.08, 0.495, 0.868)), view.vehicle_positions_m
        self._map.draw(axes, places_m)
        sends = view.power_mw > _QUIET_MW
        colours = [
            self._colours[rb] if on else MUTED for rb, on in zip(view.rb, sends, strict=True)
        ]
        for link, (sender, receiver) in enumerate(zip(view.sender, view.receiver, strict=True)):
            arrow = {
                "arrowstyle": "-|>",
                "connectionstyle": "arc3,rad=0.25",
                "color": colours[link],
            }
            arrow |= {"lw": 2 if sends[link] else 0.8, "shrinkA": 7, "shrinkB": 7}
            axes.annotate("", places_m[receiver], places_m[sender], arrowprops=arrow)
        axes.scatter(
            places_m[:, 0],
            places_m[:, 1],
            s=150,
            c="white",
            edgecolors=self._rings,
            linewidths=2,
            zorder=5,
        )
        for vehicle, (x_m, y_m) in enumerate(places_m[:_MAX_LABELS]):
            axes.text(x_m, y_m, str(vehicle), size=7, ha="center", va="center", zorder=6)
        axes.scatter(
            *self._scenario.base_station_m, s=110, c=INK, marker="^", zorder=6, label="base station"
        )
        axes.legend(loc="upper left", frameon=False, fontsize=8)
        title = f"After {int(view.clock_ms)} ms. Links and vehicles' uplinks coloured by RB"
        axes.set_title(title, loc="left", size=11)

        axes, links = figure.add_axes((0.645, 0.08, 0.34, 0.868)), np.arange(len(view.rb))
        axes.barh(links, 100, color="#f1f2f4")
        sent = (1 - view.load_bits / (8 * self._scenario.payload_bytes)) * (view.time_left_ms > 0)
        axes.barh(links, 100 * sent, color=colours)
        if len(links) <= _MAX_LABELS:
            axes.set_yticks(
                links, [f"{a} → {b}" for a, b in zip(view.sender, view.receiver, strict=True)]
            )
        axes.set(xlabel="payload sent (%)", xlim=(0, 100), ylim=(len(links) - 0.4, -0.6))
        axes.set_title("Links (grey: silent or finished)", loc="left", size=11)
        return figure
