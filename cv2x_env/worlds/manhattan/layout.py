"""What the grid's observed values and actions mean to an interface."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.layout import Feature, SpaceLayout

if TYPE_CHECKING:
    from .scenario import Manhattan


def space_layout(scenario: "Manhattan") -> SpaceLayout:
    """A resource is an RB, and its options are the powers. -100 dBm counts as waiting."""
    count = scenario.num_vehicles
    rb, sender = np.arange(count), np.arange(scenario.num_agents) // scenario.num_neighbours
    heard, slow = count * (count + 1), count * (count + 2)
    by_power = np.arange(scenario.num_actions).reshape(-1, count)
    return SpaceLayout(
        # Crowding is the fall in the link's SINR, in tens of dB.
        resource_features=(
            Feature(rb, 0.36, 0.16),  # its fading to the base station
            Feature(count * (1 + sender[:, None]) + rb, 0.36, 0.16, crowding=0.56),  # its link's
            Feature(heard + rb, 0.35, 0.5, crowding=-3),
        ),
        own_features=(
            Feature(slow, 0.5, 0.23),  # its slow loss to the base station, and to its receiver
            Feature(slow + 1 + sender, 0.2, 0.45),
            Feature(slow + count + 1, 0.5, 0.3),  # time and load left
            Feature(slow + count + 2, 0.3, 0.35),
        ),
        actions=rb[:, None] if scenario.continuous_power else by_power[:-1].T,
        idle_action=0 if scenario.continuous_power else int(by_power[-1, 0]),
        load_feature=3,
        known_info=("sinr", "rate_mbps", "delivered", "power_mw"),
        recency=1.0,  # it observes the very fading that it will meet
    )
