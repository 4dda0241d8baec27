"""A picture of the platoons on the map, with each one's payload and age."""

import numpy as np

from ...urban.picture import Scene, UrbanViewer, rb_colours
from .scenario import REPORT
from .state import PlatoonSnapshot


class PlatoonViewer(UrbanViewer):
    """Draws the platoons. A dashed line is a report, and a solid one serves the followers."""

    map_note = "Coloured by RB; dashed: reporting"
    bars_title = "Platoons"
    bow = 0

    def scene(self, view: PlatoonSnapshot) -> Scene:
        scenario, count = self.scenario, len(view.rb)
        last_followers_m = view.vehicle_positions_m[count:].reshape(count, -1, 2)[:, -1]
        reports = view.mode == REPORT
        platoon_of = np.r_[:count, np.arange(count).repeat(scenario.platoon_size - 1)]
        sent = 1 - view.load_bits / (8 * scenario.payload_bytes)
        # The axis ends at a power of ten, so that it rarely changes.
        age_axis_ms = 10 ** np.ceil(np.log10(max(10, *view.age_ms)))
        return Scene(
            starts_m=view.vehicle_positions_m[:count],
            ends_m=np.where(reports[:, None], scenario.base_station_m, last_followers_m),
            is_dashed=reports,
            vehicle_colours=rb_colours(view.rb[platoon_of], view.power_mw[platoon_of] > 0),
            numbered=count,
            names=list(map(str, range(count))),
            bars={"payload sent (%)": (100 * sent, 100), "age (ms)": (view.age_ms, age_axis_ms)},
        )
