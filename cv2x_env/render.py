"""Pictures of one world: the map, the RBs' use over the message period, and message progress."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .actions import V2I_MODE
from .extras import needs_extra
from .scenario import Scenario
from .sim.snapshot import Snapshot
from .sim.state import Array
from .sim.traffic import Traffic

with needs_extra("render"):
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

_SIZE_INCHES, _DPI = (11, 6.4), 100
_INK, _MUTED, _ROAD = "#20242b", "#9aa1ab", "#e0e3e7"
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


class Viewer:
    """Draws the snapshots that it is given, and remembers those of the current message period."""

    def __init__(self, scenario: Scenario, traffic: Traffic) -> None:
        self._scenario = scenario
        self._extent_m = traffic.extent_m
        self._streets, self._buildings = traffic.streets(), traffic.buildings()
        rbs = np.arange(scenario.num_rbs)
        few = len(rbs) <= len(_RB_COLOURS)
        self._rb_colours = to_rgba_array(_RB_COLOURS) if few else colormaps["turbo"](rbs / len(rbs))
        self._history: list[Snapshot] = []
        self._window: Figure | None = None

    def figure(self, view: Snapshot) -> Figure:
        """A new matplotlib figure."""
        figure = Figure(_SIZE_INCHES, _DPI)
        self._draw(figure, view)
        return figure

    def image(self, view: Snapshot) -> Array:
        """An RGB image (height, width, 3)."""
        canvas = FigureCanvasAgg(self.figure(view))
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self, view: Snapshot, pause_s: float) -> None:
        """Update a window. Without a display there is nothing to do."""
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=_SIZE_INCHES, dpi=_DPI)
        if self._window.canvas.required_interactive_framework:
            self._window.clear()
            self._draw(self._window, view)
            pyplot.pause(pause_s)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)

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

    def _draw(self, figure: Figure, view: Snapshot) -> None:
        self.note(view)
        self._draw_map(figure.add_axes((0.065, 0.08, 0.505, 0.868)), view)
        self._draw_rbs(figure.add_axes((0.635, 0.5, 0.35, 0.448)), self._history)
        self._draw_messages(figure.add_axes((0.635, 0.08, 0.35, 0.27)), view)

    def _draw_map(self, axes: Axes, view: Snapshot) -> None:
        outlines = PolyCollection(self._buildings, facecolors="#f3eee4", edgecolors="#d8cfbd")
        axes.add_collection(outlines)
        axes.add_collection(
            LineCollection(list(self._streets), colors=_ROAD, linewidths=5, capstyle="round")
        )
        (x_m, y_m), (ivue_x_m, ivue_y_m) = view.vehicle_positions_m.T, view.ivue_positions_m.T
        axes.scatter(x_m, y_m, s=2.5, c=_MUTED, linewidths=0, zorder=2.5)
        for pair in np.flatnonzero(view.active):
            self._draw_link(axes, view, int(pair))
        ivue_colours = self._rb_colours[: self._scenario.num_ivues]
        axes.scatter(ivue_x_m, ivue_y_m, 130, ivue_colours, marker="*", ec=_INK, lw=0.5, zorder=5)
        axes.scatter(0, 0, s=110, c=_INK, marker="^", ec="white", zorder=6)

        x_from, x_to, y_from, y_to = self._extent_m
        half_m = 0.53 * max(x_to - x_from, y_to - y_from)
        x_m, y_m = (x_from + x_to) / 2, (y_from + y_to) / 2
        axes.set(xlim=(x_m - half_m, x_m + half_m), ylim=(y_m - half_m, y_m + half_m), aspect=1)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_title(f"Links after {int(view.clock_ms)} ms, coloured by RB", loc="left", size=11)
        marks = {"transmitter": "o", "receiver": "s", "I-VUE": "*", "base station": "^"}
        handles = [Line2D([], [], c=_INK, ls="", marker=m, label=k) for k, m in marks.items()]
        handles += [Line2D([], [], c=_INK, ls=style, label=k) for k, style in _LINK_STYLES.items()]
        handles.append(Line2D([], [], c=_MUTED, lw=0.7, label="silent"))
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
        colour = self._rb_colours[view.rb[pair]] if sends else _MUTED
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
        axes.axhspan(-0.5, scenario.num_ivues - 0.5, color="#f1f2f4", lw=0)
        for view in history:
            subframe = (int(view.clock_ms) - 1) % scenario.message_period_ms + 1
            for rb in np.unique(view.rb[view.power_mw > 0]):
                users = np.flatnonzero((view.rb == rb) & (view.power_mw > 0))
                axes.barh(rb, 0.94, 0.88, subframe - 0.47, color=self._rb_colours[rb], alpha=0.5)
                names = [f"{pair}{'↑' * int(view.mode[pair])}" for pair in users]
                text = " ".join(names) if len(users) <= 2 else f"({len(users)})"
                if scenario.num_rbs <= 20 and scenario.deadline_ms <= 12:
                    size = 8 if len(text) <= 4 else 6.5
                    axes.text(subframe, rb, text, size=size, ha="center", va="center")
        axes.set(xlim=(0.5, scenario.deadline_ms + 0.5), ylim=(scenario.num_rbs - 0.5, -0.5))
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
        axes.set_title(f"Messages, {int(view.time_left_ms)} ms to go", loc="left", size=11)
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        handles = [Patch(color=colour, label=name) for name, colour in _MESSAGE_COLOURS.items()]
        axes.legend(handles=handles, loc="upper center", ncols=3, fontsize=8, frameon=False)


def _arc(start: Array, end: Array, bow: float) -> Array:
    """Points along a parabola whose control point lies `bow` lengths to the side."""
    step = end - start
    along = np.linspace(0, 1, _ARC_POINTS)[:, None]
    return start + along * step + 2 * along * (1 - along) * bow * np.array([-step[1], step[0]])


def viewer_of(env: Any) -> Viewer:
    """A viewer for any front's scenario and map, to draw its snapshots as figures."""
    front = getattr(env, "unwrapped", env)
    return Viewer(front.scenario, front._simulator.traffic)
