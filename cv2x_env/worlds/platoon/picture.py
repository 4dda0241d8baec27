"""A picture of one world: the platoons on the map, and each one's payload and age."""

import numpy as np

from ...core.charts import Figure, series_style
from ...roads.picture import INK, MUTED, RoadMap
from .scenario import REPORT, Platoons
from .simulator import PlatoonSnapshot


class PlatoonViewer:
    """Colours stand for RBs. A dashed line is a report, and a solid one serves the followers."""

    def __init__(self, scenario: Platoons) -> None:
        self._scenario = scenario

    def note(self, view: PlatoonSnapshot) -> None:
        """Nothing of earlier subframes is drawn."""

    def figure(self, view: PlatoonSnapshot) -> Figure:
        """A new matplotlib figure."""
        scenario, figure, places_m = (
            self._scenario,
            Figure((11, 6.4), 100),
            view.vehicle_positions_m,
        )
        axes, count = figure.add_axes((0.075, 0.08, 0.495, 0.868)), scenario.num_platoons
        everything_m = np.vstack([places_m, (0, 0), scenario.map_size_m, scenario.base_station_m])
        extent_m = np.transpose([everything_m.min(axis=0), everything_m.max(axis=0)]).ravel()
        RoadMap(extent_m.tolist(), scenario.lane_lines()).draw(axes, places_m)
        chosen = zip(view.rb, view.power_mw, strict=True)
        colours = [series_style(rb)["color"] if power_mw else MUTED for rb, power_mw in chosen]
        for platoon, followers_m in enumerate(places_m[count:].reshape(count, -1, 2)):
            reports, colour = view.mode[platoon] == REPORT, colours[platoon]
            ends_m = [places_m[platoon], scenario.base_station_m if reports else followers_m[-1]]
            axes.plot(*np.transpose(ends_m), color=colour, ls="--" if reports else "-", zorder=3)
            x_m, y_m = places_m[platoon]
            axes.scatter(followers_m[:, 0], followers_m[:, 1], s=22, color=colour, zorder=4)
            axes.scatter(x_m, y_m, s=150, c="white", ec=colour, lw=2, zorder=5)
            axes.text(x_m, y_m, str(platoon), size=7, ha="center", va="center", zorder=6)
        axes.scatter(*scenario.base_station_m, s=110, c=INK, marker="^", zorder=6)
        title = f"After {int(view.clock_ms)} ms. Coloured by RB; dashed: reporting"
        axes.set_title(title, loc="left", size=11)

        sent = 100 * (1 - view.load_bits / (8 * scenario.payload_bytes))
        bars = {"payload sent (%)": (sent, 100), "age (ms)": (view.age_ms, max(10, *view.age_ms))}
        for left, (label, (values, most)) in zip((0.63, 0.82), bars.items(), strict=True):
            axes = figure.add_axes((left, 0.08, 0.16, 0.868))
            axes.barh(range(count), values, color=colours)
            axes.set(xlabel=label, xlim=(0, most), ylim=(count - 0.4, -0.6))
            axes.set_yticks(range(0, count, count // 20 + 1))
        figure.axes[1].set_title("Platoons", loc="left", size=11)
        return figure
