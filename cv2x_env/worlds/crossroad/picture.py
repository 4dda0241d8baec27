"""Pictures of one world: the map, the RBs' use over the message period, and message progress."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.charts import chart_image
from ...core.extras import needs_extra
from ...roads.base import Roads
from ...roads.picture import INK, MUTED, RoadMap
from .actions import V2I_MODE
from .scenario import Scenario
from .snapshot import Snapshot

with needs_extra("render"):
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgba_array
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

_SIZE_INCHES, _DPI = (11, 6.4), 100
_LINK_STYLES: dict[str, Any] = {"V2V, LOS": "-", "V2V, NLOS": (0, (3.5, 1.5)), "V2I": (0, (1, 1.2))}
_MESSAGE_COLOURS = {"under way": "#6b93c4", "delivered": "#3d9970", "had an outage": "#d1604d"}
# No grey among them: it means silence.
_RB_COLOURS = (
    "#8c564b",
    "#e377c2",
    "#bcbd22",
    "#17becf",
    "#393b79",
    "#1f77b4",
    "#ff7f0e",
    "#2ca02c",
    "#d62728",
    "#9467bd",
)
_MAX_LABELLED_PAIRS, _ARC_POINTS = 40, 33


class CrossroadViewer:
    """Draws the snapshots that it is given, and remembers those of the current message period."""

    def __init__(self, scenario: Scenario, roads: Roads) -> None:
        self._scenario = scenario
        self._map = RoadMap(roads.extent_m, roads.streets(), roads.buildings())
        rbs = np.arange(scenario.num_rbs)
        few = len(rbs) <= len(_RB_COLOURS)
        self._rb_colours = to_rgba_array(_RB_COLOURS) if few else colormaps["turbo"](rbs / len(rbs))
        self._history: list[Snapshot] = []

    def figure(self, view: Snapshot) -> Figure:
        """A new matplotlib figure."""
        figure = Figure(_SIZE_INCHES, _DPI)
        self.note(view)
        self._draw_map(figure.add_axes((0.075, 0.08, 0.495, 0.868)), view)
        self._draw_rbs(figure.add_axes((0.635, 0.5, 0.35, 0.448)), self._history)
        self._draw_messages(figure.add_axes((0.635, 0.08, 0.35, 0.27)), view)
        return figure

    def image(self, view: Snapshot) -> Array:
        """An RGB image (height, width, 3)."""
        return chart_image(self.figure(view))

    def note(self, view: Snapshot) -> None:
        """Remember a subframe for the panel of RB use, without drawing."""
        period_ms = self._scenario.message_period_ms
        self._history = [
            earlier
            for earlier in self._history
            if 0 < earlier.clock_ms < view.clock_ms
            and (earlier.clock_ms - 1) // period_ms == (view.clock_ms - 1) // period_ms
        ]
        self._history.append(view)

    def _draw_map(self, axes: Axes, view: Snapshot) -> None:
        self._map.draw(axes, view.vehicle_positions_m)
        ivue_x_m, ivue_y_m = view.ivue_positions_m.T
        for pair in np.flatnonzero(view.active):
            self._draw_link(axes, view, int(pair))
        ivue_colours = self._rb_colours[: self._scenario.num_ivues]
        axes.scatter(ivue_x_m, ivue_y_m, 130, ivue_colours, marker="*", ec=INK, lw=0.5, zorder=5)
        axes.scatter(0, 0, s=110, c=INK, marker="^", ec="white", zorder=6)
        axes.set_title(f"Links after {int(view.clock_ms)} ms, coloured by RB", loc="left", size=11)
        marks = {"transmitter": "o", "receiver": "s", "I-VUE": "*", "base station": "^"}
        handles = [Line2D([], [], c=INK, ls="", marker=m, label=k) for k, m in marks.items()]
        handles += [Line2D([], [], c=INK, ls=style, label=k) for k, style in _LINK_STYLES.items()]
        handles.append(Line2D([], [], c=MUTED, lw=0.7, label="silent"))
        axes.legend(
            handles=handles,
            loc="upper left",
            fontsize=8,
            framealpha=0.85,
            ncols=2,
            edgecolor="none",
            columnspacing=1,
        )

    def _draw_link(self, axes: Axes, view: Snapshot, pair: int) -> None:
        start, end = view.transmitter_positions_m[pair], view.receiver_positions_m[pair]
        sends = view.power_mw[pair] > 0
        colour = self._rb_colours[view.rb[pair]] if sends else MUTED
        # Links in one street would hide each other, so each bows out by its own amount.
        bow = (0.3 + 0.12 * (pair // 2 % 5)) * (-1) ** pair
        if sends and view.mode[pair] == V2I_MODE:
            mast = np.zeros(2)
            path, kind = np.vstack([_arc(start, mast, bow / 2), _arc(mast, end, -bow / 4)]), "V2I"
        else:
            path, kind = _arc(start, end, bow), "V2V, LOS" if view.los[pair, pair] else "V2V, NLOS"
        style = {"ls": _LINK_STYLES[kind], "lw": 1.8, "zorder": 4} if sends else {"lw": 0.7}
        axes.plot(*path.T, c=colour, **style)
        for place, marker in ((start, "o"), (end, "s")):
            axes.plot(
                *place, marker, c=colour, ms=5 if sends else 3.5, mec="white", mew=0.5, zorder=4
            )
        if self._scenario.num_pairs <= _MAX_LABELLED_PAIRS:
            tag = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": colour, "lw": 0.8}
            x_m, y_m = path[_ARC_POINTS // 2]
            axes.text(x_m, y_m, str(pair), size=7, ha="center", va="center", bbox=tag, zorder=7)

    def _draw_rbs(self, axes: Axes, history: Sequence[Snapshot]) -> None:
        scenario = self._scenario
        together = scenario.arrivals == "together"
        shown_ms = scenario.deadline_ms if together else scenario.message_period_ms
        axes.axhspan(-0.5, scenario.num_ivues - 0.5, color="#f1f2f4", lw=0)
        for view in history:
            subframe = (int(view.clock_ms) - 1) % scenario.message_period_ms + 1
            for rb in np.unique(view.rb[view.power_mw > 0]):
                users = np.flatnonzero((view.rb == rb) & (view.power_mw > 0))
                axes.barh(rb, 0.94, 0.88, subframe - 0.47, color=self._rb_colours[rb], alpha=0.5)
                names = [f"{pair}{'↑' * int(view.mode[pair])}" for pair in users]
                text = " ".join(names) if len(users) <= 2 else f"({len(users)})"
                if scenario.num_rbs <= 20 and shown_ms <= 12:
                    size = 8 if len(text) <= 4 else 6.5
                    axes.text(subframe, rb, text, size=size, ha="center", va="center")
        axes.set(xlim=(0.5, shown_ms + 0.5), ylim=(scenario.num_rbs - 0.5, -0.5))
        axes.set(
            xlabel="subframe   (↑ V2I mode; (n) n pairs)", ylabel="RB (grey: held by an I-VUE)"
        )
        axes.set_title("Pairs on each RB", loc="left", size=11)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))

    def _draw_messages(self, axes: Axes, view: Snapshot) -> None:
        sent = view.has_message * (1 - view.load_bits / self._scenario.message_bits)
        state = np.where(view.had_outage, 2, view.load_bits == 0)
        pairs, colours = np.arange(len(sent)), np.array(list(_MESSAGE_COLOURS.values()))
        axes.bar(pairs, 100 * view.has_message, color="#f1f2f4")
        axes.bar(pairs, 100 * sent, color=colours[state])
        axes.set(xlim=(-0.6, len(sent) - 0.4), ylim=(0, 122), yticks=(0, 50, 100))
        axes.set(xlabel="pair", ylabel="message sent (%)")
        to_go = f", {int(view.time_left_ms)} ms to go" * (self._scenario.arrivals == "together")
        axes.set_title(f"Messages{to_go}", loc="left", size=11)
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        handles = [Patch(color=colour, label=name) for name, colour in _MESSAGE_COLOURS.items()]
        axes.legend(handles=handles, loc="upper center", ncols=3, fontsize=8, frameon=False)


def _arc(start: Array, end: Array, bow: float) -> Array:
    """Points along a parabola whose control point lies `bow` lengths to the side."""
    step = end - start
    along = np.linspace(0, 1, _ARC_POINTS)[:, None]
    return start + along * step + 2 * along * (1 - along) * bow * np.array([-step[1], step[0]])
