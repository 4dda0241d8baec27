"""A picture of one grid: the map with its links, and how far each payload has got."""

import numpy as np

from ...urban.picture import Scene, UrbanViewer, rb_colours
from .state import ManhattanSnapshot


class ManhattanViewer(UrbanViewer):
    """Draws the grid. A vehicle has the colour of its uplink's RB, or is grey without an uplink."""

    map_note = "Links and vehicles' uplinks coloured by RB"
    bars_title = "Links (grey: silent or finished)"
    bow = -0.25

    def scene(self, view: ManhattanSnapshot) -> Scene:
        vehicles = np.arange(len(view.vehicle_positions_m))
        uplink_rbs = np.full(len(vehicles), -1)
        uplink_rbs[view.uplink_sender] = np.arange(len(view.uplink_sender))
        sent = (1 - view.load_bits / (8 * self.scenario.payload_bytes)) * (view.time_left_ms > 0)
        return Scene(
            starts_m=view.vehicle_positions_m[view.sender],
            ends_m=view.vehicle_positions_m[view.receiver],
            is_dashed=np.zeros(len(sent), bool),
            vehicle_colours=rb_colours(uplink_rbs, uplink_rbs >= 0),
            numbered=len(vehicles),
            names=[f"{a} → {b}" for a, b in zip(view.sender, view.receiver, strict=True)],
            bars={"payload sent (%)": (100 * sent, 100)},
        )
