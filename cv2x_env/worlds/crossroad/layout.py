"""What the crossroad's observed values and actions mean to an interface."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.layout import Feature, SpaceLayout
from ...radio.rates import rate_table, rates_bps_hz

if TYPE_CHECKING:
    from .scenario import Scenario

# An observed 0 is the floor, and 1 is the floor plus the span.
POWER_FLOOR_DBM = np.float32(-130)
GAIN_FLOOR_DB = np.float32(-170)
SPAN_DB = np.float32(140)
_PROGRESS_ROUNDING = 1e-5  # of a message


def outage_rate_bps_hz(scenario: "Scenario") -> float:
    """A pair's rate in V2V mode at the SINR that spoils its message."""
    table = rate_table(scenario, scenario.rb_bandwidth_hz)
    return float(rates_bps_hz(table, scenario.outage_threshold))


def space_layout(scenario: "Scenario") -> SpaceLayout:
    """A resource is an RB, and its options are the modes and powers, V2V mode first."""
    rbs, levels = scenario.num_rbs, scenario.num_power_levels
    rb, own, per_db = np.arange(rbs), 3 * rbs, 1 / float(SPAN_DB)
    noise = (scenario.noise_dbm - float(POWER_FLOOR_DBM)) * per_db
    in_outage = outage_rate_bps_hz(scenario) * scenario.bits_per_unit_rate / scenario.message_bits
    if scenario.rate_law != "shannon":  # where a law is flat, that very rate proves no outage
        in_outage -= _PROGRESS_ROUNDING
    if scenario.continuous_power:  # the power is no part of the choice
        actions = np.arange(2 * rbs).reshape(rbs, 2, 1)
    else:
        actions = np.arange(scenario.num_actions).reshape(rbs, 2, levels)[..., :0:-1]
    return SpaceLayout(
        resource_features=(
            Feature(rb, noise + 15 * per_db, 15 * per_db, crowding=1),
            Feature(rbs + rb, noise + 35 * per_db, 25 * per_db, crowding=0.2),
            Feature(2 * rbs + rb, 0, 1 / scenario.num_pairs),
        ),
        own_features=(
            Feature(own, 0.53, 0.12),
            Feature(own + 1, 0.57, 0.1),
            Feature(own + 2, 0.5, 0.4),
            Feature(own + 3, 0.55, 0.3),
        ),
        actions=actions.reshape(rbs, -1),
        shared_resources=range(scenario.num_ivues),
        period_steps=scenario.cycle_steps,
        load_feature=2,
        time_left_feature=3,
        outage_progress=np.repeat([in_outage, in_outage / 2], actions.shape[2]).tolist(),
        known_info=("sinr", "rate", "active", "invalid_action", "delivered", "satisfied"),
        shortlist_size=2,
        silent_power=0.0,
        recency=0.2 if scenario.is_periodic else 0.85,
    )
