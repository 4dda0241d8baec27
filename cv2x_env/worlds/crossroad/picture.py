"""The crossroad's picture: the map, the RBs' use over the message period, and message progress."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...core.charts import Axes, Figure
from ...roads import picture
from ...roads.base import Roads
from ...roads.picture import INK, MUTED, PALE, arc, boxes, marks, title
from .scenario import Scenario
from .spaces import V2I_MODE
from .state import Snapshot

_LINK_STYLES: dict[str, Any] = {"V2V, LOS": "-", "V2V, NLOS": (0, (3.5, 1.5)), "V2I": (0, (1, 1.2))}
_MESSAGE_COLOURS = {"under way": "#6b93c4", "delivered": "#3d9970", "had an outage": "#d1604d"}
# None of these colours is grey, because grey marks a silent pair.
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
_MOST_LABELLED_PAIRS, _MOST_LABELLED_RBS, _MOST_LABELLED_MS = 40, 20, 12


class CrossroadViewer(picture.MapViewer[Snapshot]):
    """Draws the snapshots that it is given, and remembers those of the current message period."""

    def __init__(self, scenario: Scenario, roads: Roads) -> None:
        self._scenario = scenario
        self._roads = roads
        rbs = np.arange(scenario.num_rbs)
        few = len(rbs) <= len(_RB_COLOURS)
        self._rb_colours = to_rgba_array(_RB_COLOURS) if few else colormaps["turbo"](rbs / len(rbs))
        self._are_together = scenario.arrivals == "together"
        self._shown_ms = scenario.deadline_ms if self._are_together else scenario.message_period_ms
        self._history: list[Snapshot] = []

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

    def draw_still(self, figure: Figure, view: Snapshot) -> None:
        scenario, roads = self._scenario, self._roads
        axes = figure.add_axes(picture.MAP_BOX)
        picture.draw_map(axes, roads.extent_m, roads.streets(), roads.buildings())
        shapes = {"transmitter": "o", "receiver": "s", "I-VUE": "*", "base station": "^"}
        handles = [Line2D([], [], c=INK, ls="", marker=m, label=k) for k, m in shapes.items()]
        handles += [Line2D([], [], c=INK, ls=style, label=k) for k, style in _LINK_STYLES.items()]
        handles.append(Line2D([], [], c=MUTED, lw=0.7, label="silent"))
        axes.legend(handles=handles, loc="upper left", fontsize=8, ncols=2, edgecolor="none")

        rbs = figure.add_axes((0.635, 0.5, 0.35, 0.448))
        rbs.axhspan(-0.5, scenario.num_ivues - 0.5, color=PALE, lw=0)
        rbs.set(xlim=(0.5, self._shown_ms + 0.5), ylim=(scenario.num_rbs - 0.5, -0.5))
        rbs.set(xlabel="subframe   (↑ V2I mode; (n) n pairs)", ylabel="RB (grey: held by an I-VUE)")
        title(rbs, "Pairs on each RB")

        messages = figure.add_axes((0.635, 0.08, 0.35, 0.27))
        messages.set(xlim=(-0.6, scenario.num_pairs - 0.4), ylim=(0, 122), yticks=(0, 50, 100))
        messages.set(xlabel="pair", ylabel="message sent (%)")
        patches = [Patch(color=colour, label=name) for name, colour in _MESSAGE_COLOURS.items()]
        messages.legend(handles=patches, loc="upper center", ncols=3, fontsize=8, frameon=False)
        for axis in (rbs.xaxis, rbs.yaxis, messages.xaxis):
            axis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))

    def draw_step(self, panels: list[Axes], view: Snapshot) -> Iterator[Artist]:
        yield from self._draw_links(panels[0], view)
        yield from self._draw_rbs(panels[1])
        yield from self._draw_messages(panels[2], view)

    def _draw_links(self, axes: Axes, view: Snapshot) -> Iterator[Artist]:
        yield marks(axes, view.vehicle_positions_m, "o", 2.5, MUTED)
        pairs = np.flatnonzero(view.active)
        sends = view.power_mw[pairs] > 0
        colours = np.where(sends[:, None], self._rb_colours[view.rb[pairs]], to_rgba_array(MUTED))
        paths, styles, base_station_m = [], [], np.zeros(2)
        for pair, is_sending in zip(pairs, sends, strict=True):
            start, end = view.transmitter_positions_m[pair], view.receiver_positions_m[pair]
            # Links in one street would hide each other, so each bows out by its own amount.
            bow = (0.3 + 0.12 * (pair // 2 % 5)) * (-1) ** pair
            kind = "V2V, NLOS" if is_sending and not view.los[pair, pair] else "V2V, LOS"
            legs = [arc(start, end, bow)]
            if is_sending and view.mode[pair] == V2I_MODE:
                kind = "V2I"
                legs = [arc(start, base_station_m, bow / 2), arc(base_station_m, end, -bow / 4)]
            paths.append(np.vstack(legs))
            styles.append(_LINK_STYLES[kind])
        if paths:
            yield picture.lines(
                axes, paths, colors=colours, lw=np.where(sends, 1.8, 0.7), ls=styles
            )
        areas = np.where(sends, 20, 9)
        yield marks(axes, view.transmitter_positions_m[pairs], "o", areas, colours)
        yield marks(axes, view.receiver_positions_m[pairs], "s", areas, colours)
        held = self._rb_colours[: self._scenario.num_ivues]
        yield marks(axes, view.ivue_positions_m, "*", 130, held, edgecolors=INK, linewidths=0.5)
        yield marks(axes, base_station_m, "^", 90, INK)
        if self._scenario.num_pairs <= _MOST_LABELLED_PAIRS:
            middles_m = [path[picture.ARC_POINTS // 2] for path in paths]
            yield marks(axes, middles_m, "o", 110, "white", edgecolors=colours, linewidths=0.8)
            yield picture.labels(axes, middles_m, pairs.tolist())
        yield title(axes, f"Links after {int(view.clock_ms)} ms, coloured by RB")

    def _draw_rbs(self, axes: Axes) -> Iterator[Artist]:
        users: dict[tuple[int, int], list[str]] = {}  # The keys are a subframe and an RB.
        for view in self._history:
            subframe = (int(view.clock_ms) - 1) % self._scenario.message_period_ms + 1
            for pair in np.flatnonzero(view.power_mw > 0):
                name = f"{pair}{'↑' * int(view.mode[pair])}"
                users.setdefault((subframe, view.rb[pair]), []).append(name)
        cells = np.array(list(users), int).reshape(-1, 2)
        subframes, rbs = cells.T
        edges = (subframes - 0.47, subframes + 0.47, rbs - 0.44, rbs + 0.44)
        yield boxes(axes, *edges, facecolors=self._rb_colours[rbs], alpha=0.5)
        if self._scenario.num_rbs <= _MOST_LABELLED_RBS and self._shown_ms <= _MOST_LABELLED_MS:
            texts = [" ".join(x) if len(x) <= 2 else f"({len(x)})" for x in users.values()]
            yield picture.labels(axes, cells, texts, [8 if len(x) <= 4 else 6.5 for x in texts])

    def _draw_messages(self, axes: Axes, view: Snapshot) -> Iterator[Artist]:
        sent = view.has_message * (1 - view.load_bits / self._scenario.message_bits)
        state = np.where(view.had_outage, 2, view.load_bits == 0)
        pairs = np.arange(len(sent))
        colours = to_rgba_array(list(_MESSAGE_COLOURS.values()))[state]
        yield boxes(axes, pairs - 0.4, pairs + 0.4, 0, 100 * view.has_message, facecolors=PALE)
        yield boxes(axes, pairs - 0.4, pairs + 0.4, 0, 100 * sent, facecolors=colours)
        yield title(axes, "Messages" + f", {int(view.time_left_ms)} ms to go" * self._are_together)
