"""The roads, buildings and vehicles under a world's picture."""

from collections.abc import Sequence

from ..core.arrays import Array
from ..core.charts import Axes
from ..core.extras import needs_extra

with needs_extra("render"):
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.ticker import MaxNLocator

INK, MUTED, ROAD = "#20242b", "#9aa1ab", "#e0e3e7"


class RoadMap:
    """A square map of some roads."""

    def __init__(
        self, extent_m: Sequence[float], streets: Array | None, buildings: Sequence[Array] = ()
    ) -> None:
        self._extent_m, self._streets, self._buildings = extent_m, streets, buildings

    def draw(self, axes: Axes, vehicle_positions_m: Array) -> None:
        """Draw on `axes`, and set its limits and labels."""
        outlines = PolyCollection(self._buildings, facecolors="#f3eee4", edgecolors="#d8cfbd")
        axes.add_collection(outlines)
        if self._streets is not None:
            lanes = LineCollection(list(self._streets), colors=ROAD, linewidths=5, capstyle="round")
            axes.add_collection(lanes)
        east_m, north_m = vehicle_positions_m.T
        axes.scatter(east_m, north_m, s=2.5, c=MUTED, linewidths=0, zorder=2.5)
        x_from, x_to, y_from, y_to = self._extent_m
        half_m = 0.53 * max(x_to - x_from, y_to - y_from, 1)
        x_m, y_m = (x_from + x_to) / 2, (y_from + y_to) / 2
        axes.set(xlim=(x_m - half_m, x_m + half_m), ylim=(y_m - half_m, y_m + half_m), aspect=1)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        # Long numbers would push the label off the picture.
        axes.yaxis.set_major_locator(MaxNLocator(6))
        axes.tick_params(axis="y", labelrotation=90)
        for label in axes.get_yticklabels():
            label.set_verticalalignment("center")
