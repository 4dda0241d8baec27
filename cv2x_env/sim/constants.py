"""A scenario's numbers as one record, which a kernel takes far faster than separate arguments."""

import math

import numpy as np

from ..scenario import Scenario
from .state import Array

PAPER_REWARD, LOCAL_REWARD, SCORE_REWARD = 0, 1, 2
_REWARDS = {"paper": PAPER_REWARD, "local": LOCAL_REWARD, "score": SCORE_REWARD}

# Fields and properties of Scenario that kernels read under the same name.
_INTEGERS = (
    *("num_pairs", "num_ivues", "num_rbs", "num_power_levels", "lanes_per_direction"),
    *("message_period_ms", "deadline_ms", "fast_fading"),
)
_REALS = (
    *("street_length_m", "lane_width_m", "travel_per_update_m"),
    *("left_turn_probability", "right_turn_probability", "pair_range_m", "neighbour_range_m"),
    *("base_station_height_m", "vehicle_height_m", "min_distance_m"),
    *("v2v_los_probability_scale", "v2v_los_probability_decay_per_m"),
    *("los_decorrelation_m", "nlos_decorrelation_m", "noise_mw", "ivue_power_mw"),
    *("message_bits", "message_probability", "bits_per_unit_rate"),
    *("outage_threshold", "effective_threshold", "ivue_min_rate_bps_hz"),
    *("capacity_weight", "ivue_rate_weight", "reliability_weight", "latency_weight", "revenue"),
)

# Loss per decade of carrier frequency: TR 37.885 urban for V2V, TR 38.901 UMi for V2I.
_CARRIER_DB_PER_DECADE = {"v2v_los": 18.2, "v2v_nlos": 18.9, "v2i_los": 20.0, "v2i_nlos": 20.0}
_TABLE_CARRIER_GHZ = 2.0
LOSS_AT_1M_DB, LOSS_PER_DECADE_DB, SHADOWING_DB = 0, 1, 2

_CONSTANTS = np.dtype(
    [(name, "i8") for name in (*_INTEGERS, "reward", "umi")]
    + [(name, "f4") for name in _REALS]
    + [(f"{name}_law", "f4", (3,)) for name in _CARRIER_DB_PER_DECADE]
    + [("power_levels_mw", "f4", (64,))],
    align=True,
)


def pack_constants(scenario: Scenario) -> Array:
    """Return an array of that one record: Numba unpacks a bare record slowly, an array quickly."""
    packed = np.zeros(1, _CONSTANTS)
    constants = packed[0]
    for name in _INTEGERS + _REALS:
        constants[name] = getattr(scenario, name)
    constants["reward"] = _REWARDS[scenario.reward]
    constants["umi"] = scenario.v2i_los == "umi"
    constants["power_levels_mw"][: scenario.num_power_levels] = scenario.power_levels_mw
    decades = math.log10(scenario.carrier_ghz / _TABLE_CARRIER_GHZ)
    for name, db_per_decade in _CARRIER_DB_PER_DECADE.items():
        constants[f"{name}_law"] = (
            getattr(scenario, f"{name}_loss_at_1m_db") + db_per_decade * decades,
            getattr(scenario, f"{name}_loss_per_decade_db"),
            getattr(scenario, f"{name}_shadowing_db"),
        )
    return packed
