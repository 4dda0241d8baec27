"""What the grid's observed values and actions mean to an interface."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.layout import Feature, SpaceLayout
from .settings import SILENT_DBM

if TYPE_CHECKING:
    from .scenario import Manhattan

_Features = tuple[Feature, ...]


def space_layout(scenario: "Manhattan") -> SpaceLayout:
    """A resource is an RB, and its options are the powers. To wait is to take the least power."""
    rbs, powers_dbm = scenario.rb_count, np.array(scenario.powers_dbm)
    by_power = np.arange(scenario.num_actions).reshape(-1, rbs)
    actions, idle_action = by_power[powers_dbm > SILENT_DBM].T, by_power[powers_dbm.argmin(), 0]
    if scenario.continuous_power:  # the power is no part of the choice
        actions, idle_action = np.arange(rbs)[:, None], 0
    per_rb, own = (_full if scenario.observation == "full" else _per_rb)(scenario)
    feedback = ("sinr", "rate_mbps", "delivered", "power_mw")  # on the last subframe's fading
    return SpaceLayout(
        resource_features=per_rb,
        own_features=own,
        actions=actions,
        idle_action=int(idle_action),
        load_feature=len(own) - 1,
        known_info=feedback if scenario.csi_delay_ms <= 1 else (),
        recency=1.0,  # the newest fading that it knows says most about the coming one
    )


def _full(scenario: "Manhattan") -> tuple[_Features, _Features]:
    """Crowding is the fall in the link's SINR, in tens of dB."""
    count, rbs = scenario.num_vehicles, scenario.rb_count
    rb, sender = np.arange(rbs), np.arange(scenario.num_agents) // scenario.num_neighbours
    heard, slow = rbs * (count + 1), rbs * (count + 2)
    return (
        Feature(rb, 0.36, 0.16),  # its fading to the base station
        Feature(rbs * (1 + sender[:, None]) + rb, 0.36, 0.16, crowding=0.56),  # its link's
        Feature(heard + rb, 0.35, 0.5, crowding=-3),
    ), (
        Feature(slow, 0.5, 0.23),  # its slow loss to the base station, and to its receiver
        Feature(slow + 1 + sender, 0.2, 0.45),
        Feature(slow + count + 1, 0.5, 0.3),  # time and load left
        Feature(slow + count + 2, 0.3, 0.35),
    )


def _per_rb(scenario: "Manhattan") -> tuple[_Features, _Features]:
    rbs = scenario.rb_count
    to_mast, heard, to_receiver, neighbours = np.arange(4 * rbs).reshape(4, rbs)
    return (
        Feature(to_mast, 0.55, 0.23),
        Feature(to_receiver, 0.4, 0.45, crowding=2.7),
        Feature(heard, 0.35, 0.5, crowding=-3),
        Feature(neighbours, 0.1, 0.5),
    ), (
        Feature(4 * rbs + 1, 0.5, 0.3),  # time and load left
        Feature(4 * rbs, 0.3, 0.35),
    )
