"""The picture of the grid and of the platoons: links on the map, beside a bar for each agent."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from ..core.arrays import Array
from ..core.charts import Axes, Figure, series_style
from ..roads import picture
from ..roads.picture import INK, MUTED, boxes, marks

_MOST_LABELS = 20
_QUIET_MW = 1e-6
_LEAST_SPAN_M = 10


class Scene(NamedTuple):
    """What is drawn of one snapshot. Each agent has one link, and one row of bars."""

    starts_m: Array  # (agents, 2) Each link starts here.
    ends_m: Array
    is_dashed: Array
    vehicle_colours: Sequence[Any]
    numbered: int  # This many of the first vehicles are drawn as rings with their numbers.
    names: list[str]  # These name the rows of bars.
    bars: dict[str, tuple[Array, float]]  # Each panel's label maps to its values and axis limit.


def rb_colours(rbs: Array, is_used: Array) -> list[Any]:
    """Return each RB's colour, or grey where the RB is not used."""
    return [series_style(rb)["color"] if on else MUTED for rb, on in zip(rbs, is_used, strict=True)]


class UrbanViewer(picture.MapViewer[Any]):
    """Draws links and their bars in the colour of their RB, or in grey while they are silent."""

    map_note: str
    bars_title: str
    bow: float  # Links curve by this much, so that two between the same vehicles both show.

    def __init__(self, scenario: Any) -> None:
        self.scenario = scenario

    def scene(self, view: Any) -> Scene:
        """Return what is to be drawn of a snapshot."""
        raise NotImplementedError

    def scales(self, view: Any) -> tuple[list[float], list[str], dict[str, float]]:
        scene, scenario = self.scene(view), self.scenario
        corners_m = [] if scenario.has_own_drops else [(0, 0), scenario.map_size_m]
        x_m, y_m = np.vstack([view.vehicle_positions_m, scenario.base_station_m, *corners_m]).T
        axis_ends = {label: end for label, (_, end) in scene.bars.items()}
        return [min(x_m), max(x_m), min(y_m), max(y_m)], scene.names, axis_ends

    def draw_still(self, figure: Figure, view: Any) -> None:
        extent_m, names, axis_ends = self.scales(view)
        axes = figure.add_axes(picture.MAP_BOX)
        lanes = None if self.scenario.has_own_drops else self.scenario.lane_lines()
        picture.draw_map(axes, extent_m, lanes)
        if self.scenario.has_own_drops:  # The lanes of a long road would merge on square axes.
            south_m, north_m = extent_m[2:]
            margin_m = 0.15 * max(north_m - south_m, _LEAST_SPAN_M)
            axes.set(aspect="auto", ylim=(south_m - margin_m, north_m + margin_m))
        x_m, y_m = self.scenario.base_station_m
        axes.scatter(x_m, y_m, s=110, c=INK, marker="^", zorder=3, label="base station")
        axes.legend(loc="upper left", frameon=False, fontsize=8)
        axes.set_title(self.map_note, loc="right", size=9)
        width = 0.37 / len(axis_ends)
        named = slice(None, None, (len(names) - 1) // _MOST_LABELS + 1)
        for place, (label, end) in enumerate(axis_ends.items()):
            axes = figure.add_axes((0.645 + place * width, 0.08, width - 0.035, 0.868))
            axes.set_yticks(range(len(names))[named], names[named])
            axes.set(xlabel=label, xlim=(0, end), ylim=(len(names) - 0.4, -0.6))
        picture.title(figure.axes[1], self.bars_title)

    def draw_step(self, panels: list[Axes], view: Any) -> Iterator[Artist]:
        scene, axes = self.scene(view), panels[0]
        sends = view.power_mw > _QUIET_MW
        colours = rb_colours(view.rb, sends)
        # Arcs and arrows keep their shapes where the two axes have different scales.
        scale = np.array([1, np.ptp(axes.get_xlim()) / np.ptp(axes.get_ylim())])
        ends = zip(scene.starts_m * scale, scene.ends_m * scale, strict=True)
        arcs = [picture.arc(start, end, self.bow) / scale for start, end in ends]
        dashes = np.where(scene.is_dashed, "--", "-").tolist()
        yield picture.lines(axes, arcs, colors=colours, lw=np.where(sends, 2, 0.8), ls=dashes)
        arrow = Path([(0.5, 0), (-0.5, 0.4), (-0.5, -0.4)])
        east_m, north_m = ((scene.ends_m - scene.starts_m) * scale).T
        arrows = [arrow.transformed(Affine2D().rotate(x)) for x in np.arctan2(north_m, east_m)]
        yield marks(axes, [path[picture.ARC_POINTS // 2] for path in arcs], arrows, 60, colours)
        yield marks(axes, view.vehicle_positions_m, "o", 22, scene.vehicle_colours)
        rings_m = view.vehicle_positions_m[: scene.numbered]
        ring_colours = scene.vehicle_colours[: scene.numbered]
        yield marks(axes, rings_m, "o", 150, "white", edgecolors=ring_colours, linewidths=2)
        yield picture.labels(axes, rings_m, range(scene.numbered))
        yield picture.title(axes, f"After {int(view.clock_ms)} ms")
        rows = np.arange(len(colours))
        for axes, (values, end) in zip(panels[1:], scene.bars.values(), strict=True):
            yield boxes(axes, values, end, rows - 0.4, rows + 0.4, facecolors=picture.PALE)
            yield boxes(axes, 0, values, rows - 0.4, rows + 0.4, facecolors=colours)
